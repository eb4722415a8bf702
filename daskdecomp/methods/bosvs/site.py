"""A site: the ADMM blocks of one partition, or of all that the client holds, and where their iteration stands."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskdecomp.engine.totals import Totals
from daskdecomp.kernels import gram
from daskdecomp.methods.bosvs.loops import Memory, Outcome, Sweep
from daskdecomp.methods.bosvs.smooth import Sample
from daskdecomp.methods.bosvs.splitting import Form, Splitting
from daskdecomp.methods.bosvs.sweeps import Halfway, InnerLoop, Swept, finish, forward
from daskdecomp.model.partition import Point


class Saved(NamedTuple):
    """What a checkpoint has of a site. The blocks' vectors are joined in the order of the sweep."""

    x: np.ndarray = np.zeros(0)
    means: np.ndarray = np.zeros(0)
    """The accelerated loops' a."""
    images: np.ndarray = np.zeros(0)
    multipliers: np.ndarray = np.zeros(0)
    memories: np.ndarray = np.zeros(0)
    anchor: np.ndarray = np.zeros(0)
    """The images and multipliers when rho was last chosen."""


def first_state(splitting: Splitting, warm: Point | None, totals: Totals) -> Saved:
    """The exchange starts where it leaves no residual. `totals` gains what the first rho is chosen by."""
    form, (variables, multipliers) = splitting.form, splitting.variables(warm)
    images, activity = [], np.zeros(form.b.size)
    for block, own in zip(form.blocks, variables, strict=True):
        images.append(block.A.forward(own))
        activity[block.rows] += images[-1]
    x, joined = _joined(variables), _joined([*images, -activity[form.border.rows]])
    totals.add("sizes", np.array([joined @ joined, multipliers @ multipliers]))
    for block in () if joined.any() and multipliers.any() else form.blocks:
        if block.smooth and block.gram_size and not block.smooth.streams:
            totals.max("curvature", gram.mean_eigenvalue(block.smooth.hessian, block.n) / block.gram_size)
    return Saved(x, x, joined, multipliers, np.array([Memory() for _ in form.blocks]), np.r_[joined, multipliers])


@dataclass
class Site:
    """`saved` is as of the last iteration's end, but for its anchor. `reply` is the exchange's latest."""

    form: Form
    saved: Saved
    swept: Swept | Halfway

    @classmethod
    def opened(cls, form: Form, saved: Saved, totals: Totals) -> "Site":
        """`totals` gains what the client must know of the form."""
        sizes, outcomes = [block.n for block in form.blocks], []
        shares = _cut(saved.x, sizes), _cut(saved.means, sizes)
        for block, x, a, memory in zip(form.blocks, *shares, saved.memories, strict=True):
            sample = mean = block.smooth.start_at(x) if block.smooth else Sample(x, x)
            if block.smooth and not np.array_equal(a, x):
                mean = block.smooth.at(a)
            outcomes.append(Outcome(sample, mean, x, 0.0, Memory(*memory.tolist())))
        images = _cut(saved.images, [*(block.layout.rows.size for block in form.blocks), form.border.rows.size])
        form.border.add(totals, "weights", form.border.weights)
        totals.max("stages", len(form.stages))
        return cls(form, saved, Swept(outcomes, images, saved.multipliers, saved.multipliers))

    def _settled(self, reply: np.ndarray) -> Swept:
        if isinstance(self.swept, Halfway):
            self.swept = finish(self.form, self.swept, reply)
        return self.swept

    def advance(self, totals: Totals, reply: np.ndarray, sweep: Sweep, inner_loop: InnerLoop) -> None:
        """End the last sweep, and take the next as far as the exchange."""
        self.swept = forward(self.form, self._settled(reply), sweep, inner_loop, totals)

    def move_anchor(self, totals: Totals, reply: np.ndarray) -> None:
        """Add the squares of the images' and the multipliers' "moves" since the last call, and of their "sizes"."""
        swept = self._settled(reply)
        here, cut = _joined([*swept.images, swept.multipliers]), [self.saved.images.size]
        for name, vector in (("moves", here - self.saved.anchor), ("sizes", here)):
            totals.add(name, np.array([half @ half for half in np.split(vector, cut)]))
        self.saved = self.saved._replace(anchor=here)

    def conclude(self, totals: Totals, reply: np.ndarray) -> list[Point]:
        """End an iteration, with the points of the site's partitions and of its root."""
        outcomes, images, multipliers, estimate = self._settled(reply)
        x, memories = _joined(last.sample.x for last in outcomes), np.array([last.memory for last in outcomes])
        means = _joined(last.mean.x for last in outcomes)
        self.saved = Saved(x, means, _joined(images), multipliers, memories, self.saved.anchor)
        points = self.form.points([last.z for last in outcomes], estimate)
        self.form.border.add(totals, "estimates", estimate[self.form.border.rows])
        totals.max("broken", not all(np.isfinite(vector).all() for point in points for vector in point))
        return points


def _joined(vectors: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *vectors])


def _cut(vector: np.ndarray, sizes: Sequence[int]) -> list[np.ndarray]:
    return np.split(vector, np.cumsum(sizes, dtype=int))[:-1]
