"""What deblurring.py and parallel_mri.py share: the model of Hager and Zhang's experiments, and the pictures.

minimise  |F u - f|^2 / 2  +  tv * (total variation of u)  +  sparsity * |Haar coefficients of u|_1
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pywt
from matplotlib.figure import Figure
from scipy.sparse.linalg import LinearOperator

import daskdecomp as ddc

METHODS = ("bosvs", "bosvs-multistep", "bosvs-accelerated")


def differences(side):
    """Each pixel's two periodic differences, next to each other so that they form a group."""

    def forward(x):
        u, out = x.reshape(side, side), np.empty((side, side, 2))
        out[..., 0], out[..., 1] = np.roll(u, -1, 0) - u, np.roll(u, -1, 1) - u
        return out.ravel()

    def adjoint(y):
        down, right = y.reshape(side, side, 2).transpose(2, 0, 1)
        return (np.roll(down, 1, 0) - down + np.roll(right, 1, 1) - right).ravel()

    return LinearOperator((2 * side**2, side**2), forward, adjoint, dtype=float)


def haar(side, levels=4):
    """The orthonormal Haar transform."""
    _, slices = pywt.coeffs_to_array(pywt.wavedec2(np.zeros((side, side)), "haar", "periodization", levels))

    def forward(x):
        return pywt.coeffs_to_array(pywt.wavedec2(x.reshape(side, side), "haar", "periodization", levels))[0].ravel()

    def adjoint(y):
        coefficients = pywt.array_to_coeffs(y.reshape(side, side), slices, "wavedec2")
        return pywt.waverec2(coefficients, "haar", "periodization").ravel()

    return LinearOperator((side**2, side**2), forward, adjoint, dtype=float)


@dataclass
class Experiment:
    """`before` is the picture that the data give without any solve."""

    name: str
    truth: np.ndarray
    before: np.ndarray
    F: LinearOperator
    f: np.ndarray
    tv: float
    sparsity: float

    def __post_init__(self):
        self.D, self.W = differences(len(self.truth)), haar(len(self.truth))

    def problem(self):
        fit = ddc.LeastSquares(self.F, self.f)
        return ddc.Problem.from_blocks(
            [ddc.Block(fit + ddc.GroupL2(self.tv, 2, of=self.D) + ddc.L1(self.sparsity, of=self.W))]
        )

    def objective(self, u):
        variation = np.linalg.norm((self.D @ u).reshape(-1, 2), axis=1).sum()
        return np.sum((self.F @ u - self.f) ** 2) / 2 + self.tv * variation + self.sparsity * np.abs(self.W @ u).sum()

    def psnr(self, picture):
        return 10 * np.log10(self.truth.max() ** 2 / np.mean((picture - self.truth) ** 2))


def main(make_experiment, description, tol):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--side", type=int, default=256, help="pixels along a side, a multiple of 16")
    parser.add_argument("--tol", type=float, default=tol)
    parser.add_argument("--seconds", type=float, default=15, help="the time limit of each solve")
    parser.add_argument("--out", type=Path, default=Path(), help="the directory for the pictures")
    args = parser.parse_args()
    experiment = make_experiment(args.side)
    problem = experiment.problem()
    results = {method: ddc.solve(problem, method, tol=args.tol, time_limit=args.seconds) for method in METHODS}
    # A tighter solve stands in for the optimum, against which the errors are drawn.
    best = ddc.solve(problem, tol=args.tol / 10, time_limit=args.seconds, warm_start=results[METHODS[-1]])
    for method, result in results.items():
        print(f"{method:18} {result.status:11} objective {result.objective:.7g}  {result.history[-1].seconds:.1f} s")
    after = best.block(0).reshape(experiment.truth.shape)
    print(f"PSNR {experiment.psnr(experiment.before):.1f} dB before, {experiment.psnr(after):.1f} dB after")
    args.out.mkdir(parents=True, exist_ok=True)
    draw_pictures(experiment, after).savefig(args.out / f"{experiment.name}.png", dpi=110)
    draw_errors(experiment, results, best.objective).savefig(args.out / f"{experiment.name}-error.png", dpi=110)


def draw_pictures(experiment, after):
    figure = Figure(figsize=(10.5, 3.8), layout="constrained")
    pictures = {"original": experiment.truth, "before": experiment.before, "after": after}
    for axes, (title, picture) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
        axes.imshow(picture, cmap="gray", vmin=0, vmax=experiment.truth.max())
        axes.set_title(title if title == "original" else f"{title}: {experiment.psnr(picture):.1f} dB")
        axes.set_axis_off()
    return figure


def draw_errors(experiment, results, optimum):
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for method, result in results.items():
        errors = [abs(record.objective / optimum - 1) for record in result.history]
        axes.semilogy([record.seconds for record in result.history], errors, ".-", label=method)
    axes.set(xlabel="seconds", ylabel="relative objective error", title=experiment.name)
    axes.legend()
    return figure
