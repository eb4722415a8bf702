"""Reconstruct the Shepp-Logan phantom from eight simulated coils that sample radial lines of its spectrum."""

import numpy as np
from imaging import Experiment, main
from scipy import fft
from scipy.sparse.linalg import LinearOperator
from skimage import data, transform


def coil_sensitivities(side, coils=8):
    """Smooth complex profiles from coils on a circle around the picture, with squares that add up to 1."""
    axis = np.linspace(-1, 1, side)
    offsets = axis + 1j * axis[:, None] - 1.5 * np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]
    return 1 / offsets / np.linalg.norm(1 / offsets, axis=0)


def radial_mask(side, lines):
    """The flat indices of the frequencies on lines through the origin."""
    points = np.arange(-side // 2, side // 2, 0.5) * np.exp(1j * np.pi * np.arange(lines) / lines)[:, None]
    return np.unique(np.rint(points.imag).astype(int) % side * side + np.rint(points.real).astype(int) % side)


def experiment(side=256):
    truth = transform.resize(data.shepp_logan_phantom(), (side, side), anti_aliasing=True)
    coils, sampled = coil_sensitivities(side), radial_mask(side, side // 8)
    conjugates = coils.conj()

    # The data are complex. Viewed as pairs of real numbers, they make F a real operator.
    def forward(x):
        spectra = fft.fft2(coils * x.reshape(side, side), norm="ortho", overwrite_x=True)
        return spectra.reshape(len(coils), -1).take(sampled, axis=1).view(float).ravel()

    def adjoint(y):
        spectra = np.zeros((len(coils), side**2), complex)
        spectra[:, sampled] = np.ascontiguousarray(y).view(complex).reshape(len(coils), -1)
        pictures = fft.ifft2(spectra.reshape(coils.shape), norm="ortho", overwrite_x=True)
        return np.einsum("cij,cij->ij", conjugates, pictures).real.ravel()

    F = LinearOperator((2 * len(coils) * sampled.size, side**2), forward, adjoint, dtype=float)
    f = F @ truth.ravel() + np.random.default_rng(0).normal(0, 7e-4, F.shape[0])
    return Experiment("parallel-mri", truth, F.rmatvec(f).reshape(side, side), F, f, tv=1e-5, sparsity=1e-6)


if __name__ == "__main__":
    main(experiment, __doc__, tol=1e-3)
