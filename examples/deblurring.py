"""Restore scikit-image's camera picture from a 9 x 9 uniform blur with noise at 40 dB."""

import numpy as np
from imaging import Experiment, main
from scipy.ndimage import uniform_filter
from scipy.sparse.linalg import LinearOperator
from skimage import data, transform


def experiment(side=256):
    truth = transform.resize(data.camera(), (side, side), anti_aliasing=True, preserve_range=True).astype(float)

    def blur(x):
        return uniform_filter(x.reshape(side, side), 9, mode="wrap").ravel()

    F = LinearOperator((side**2, side**2), blur, blur, dtype=float)
    clean = F @ truth.ravel()
    f = clean + np.random.default_rng(0).normal(0, clean.std() * 10 ** (-40 / 20), clean.size)
    return Experiment("deblurring", truth, f.reshape(side, side), F, f, tv=0.005, sparsity=0.001)


if __name__ == "__main__":
    main(experiment, __doc__, tol=5e-3)
