"""A side's work in its cones.

The slacks s are the last variables. They are repeated, with their multipliers z, at the end of the iterate's s and z,
and aims have room for them there. Right-hand sides, aims and directions are in the variables t of the scaling.
"""

from typing import Any, NamedTuple

import numpy as np

from daskdecomp.kernels.barrier import Aim, Direction, Iterate, Linearisation, Regularisation
from daskdecomp.kernels.cones.slacks import Slacked
from daskdecomp.kernels.equilibration import Scales
from daskdecomp.kernels.products import multiply, multiply_transposed

# A step is never longer than 1, so the search for a cone's boundary ends at the inverse of this.
_LEAST_CROSSING = 0.5
# A spare row has so small a scale that it is neither regularised nor softened.
_RIGID = 1e-15
# A variable in a cone has a curvature near its force over its size, which does not fade with the barrier. A free one is
# eliminated before that shows, and its rows would lose it in rounding. So each gets this share of it as a proximal term.
_PROXIMAL = 1e-9
# In that term, a variable's size is at least this share of the typical one, or it could never leave 0.
_SMALLEST = 1e-4
# How near to its own central path a step must leave each nonsymmetric cone, whose scaling is poor far from it.
_NEIGHBOURHOOD = 0.1


class Scaling(NamedTuple):
    values: np.ndarray
    """The entries of C."""
    shadow: np.ndarray
    """The right-hand side of a unit of barrier."""
    drift: np.ndarray
    """The step of z, apart from that of its rows' duals."""


class ConeSide:
    """A view of slots, which keeps the slot "scaling"."""

    def __init__(self, data: Slacked, slots: Any) -> None:
        self.slacks, self.slots = data.slacks, slots
        self.columns, self.tail = slice(data.first_slack, data.n), slice(-data.slacks.rows.size, None)

    @property
    def pair(self) -> tuple[np.ndarray, np.ndarray]:
        it = self.slots["iterate"]
        return it.s[self.tail], it.z[self.tail]

    @property
    def units(self) -> np.ndarray:
        """The size of one scaled unit of each slack."""
        return np.abs(self.slots["layout"].scale[self.columns]).astype(float)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From one number for each cone to one for each slack."""
        return np.repeat(values, np.diff(self.slacks.starts))

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.slacks.starts[:-1])

    def evened(self, scales: Scales) -> Scales:
        """A cone has one scale, the geometric mean of those of its slacks."""
        columns, rows, counted = scales.columns.copy(), scales.rows.copy(), np.ones(self.slacks.rows.size)
        counted[self.slacks.spare] = 0
        units = self.spread(np.exp(self.sums(counted * np.log(columns[self.columns])) / self.sums(counted)))
        columns[self.columns], rows[self.slacks.rows] = units, 1 / np.where(counted, units, _RIGID * units)
        return Scales(columns, rows)

    def repaired(self, p: np.ndarray, dual: bool = False) -> np.ndarray:
        """A point of the cones, or of their duals, near p."""
        p = p.copy()
        p[self.slacks.spare] = 0
        for (geometry, _), batch, own in self.slacks.each():
            p[own] += (geometry.repair_dual if dual else geometry.repair)(batch, p[own], np.ones(p[own].size))
        return p

    def shadow(self, s: np.ndarray) -> np.ndarray:
        out = np.empty(s.size)
        for kind, batch, own in self.slacks.each():
            kind.barrier.shadow(batch, s[own], out[own])
        return out

    def centred(self, s: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The multipliers that have the same product with s as z has, and put each cone on its central path."""
        shadow = self.shadow(s)
        return shadow * self.spread(self.sums(s * z) / self.sums(s * shadow))

    def with_pair(self, it: Iterate, s: np.ndarray, z: np.ndarray) -> Iterate:
        """From an iterate whose s and z are those of the bounds alone."""
        v = it.x.copy()
        v[self.columns] = s
        return Iterate(v, it.y, np.r_[it.s, s], np.r_[it.z, z])

    def scale(self, s: np.ndarray, z: np.ndarray, d: np.ndarray, drift: np.ndarray) -> None:
        """Fill the slot, and the slacks' share of d."""
        values = np.empty(self.slacks.indices.size)
        for run, (kind, batch, own) in zip(self.slacks.runs, self.slacks.each(), strict=True):
            kind.barrier.scale(batch, s[own], z[own], values[run.first_value :], d[self.columns][own])
        self.slots["scaling"] = Scaling(values, multiply_transposed(self.slacks.basis(values), self.shadow(s)), drift)

    def linearise(self, lin: Linearisation, reg: Regularisation, forces: np.ndarray) -> None:
        """Mend `lin` in place. The leash pulls the slacks towards the apex. `forces` sums |E_ij y_i| by column."""
        own = slice(self.columns.start)
        sizes = np.abs(self.slots["iterate"].x[own]) + _SMALLEST * reg.x_size * np.abs(self.slots["layout"].scale[own])
        lin.d[own] /= 1 + lin.d[own] * (_PROXIMAL * forces[own] / sizes)
        (s, z), y = self.pair, self.slots["iterate"].y[self.slacks.rows]
        force = y + reg.barrier / reg.leash * self.slacks.centre / self.units
        self.scale(s, z, lin.d, force - z)
        lin.affine[self.columns] = self.pulled(-force)

    def pulled(self, force: np.ndarray) -> np.ndarray:
        """A force on the slacks, as one on t."""
        return multiply_transposed(self.slacks.basis(self.slots["scaling"].values), force)

    def moved(self, v: np.ndarray) -> np.ndarray:
        """The slacks' step, from a direction."""
        return multiply(self.slacks.basis(self.slots["scaling"].values), v[self.columns])

    def add_aim(self, r: np.ndarray, aims: np.ndarray, aim: Aim) -> None:
        if aim.scale:
            r[self.columns] += aim.scale * aims[self.tail]
        if aim.shift:
            r[self.columns] += self.slots["layout"].emphasis * aim.shift * self.slots["scaling"].shadow

    def move(self, step: Direction) -> tuple[np.ndarray, ...]:
        """s, z, ds and dz. dz comes from the dual equation, since the Hessian would magnify the rounding of ds."""
        ds, dz = self.moved(step.v), self.slots["scaling"].drift + step.y[self.slacks.rows]
        ds[self.slacks.spare] = dz[self.slacks.spare] = 0
        return *self.pair, ds, dz

    def crossing(self, move: tuple[np.ndarray, ...], guarded: bool) -> float:
        least, margin = _LEAST_CROSSING, _NEIGHBOURHOOD * guarded
        for kind, batch, own in self.slacks.each():
            least = kind.barrier.crossing(batch, tuple(vector[own] for vector in move), least, margin)
        return least

    def corrector(self, move: tuple[np.ndarray, ...], length: float = 0.0, barrier: float = 0.0) -> np.ndarray:
        """See `daskdecomp.kernels.cones.Barrier.correct`."""
        out, barrier = np.empty(move[0].size), self.slots["layout"].emphasis * barrier
        for kind, batch, own in self.slacks.each():
            work = np.empty(4 * np.diff(batch.starts).max())
            kind.barrier.correct(batch, tuple(vector[own] for vector in move), length, barrier, out[own], work)
        return self.pulled(out)

    def advance(self, new: Iterate, step: Direction, length: float) -> None:
        """Fill the slacks' share of the next iterate."""
        s, z, ds, dz = self.move(step)
        new.x[self.columns] = new.s[self.tail] = s + length * ds
        new.z[self.tail] = z + length * dz
