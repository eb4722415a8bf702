"""The contract between the driver and a method."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from daskdecomp.engine.rounds import Engine
from daskdecomp.methods.measure import Quality
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.cones import CONE_NAMES
from daskdecomp.model.partition import Point
from daskdecomp.structure.analyses import Analyses


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-6
    textbook: bool = False
    presolve: int = 0
    """A level of `structure.presolve`."""
    analyses: Analyses | None = None
    """Symbolic work that earlier solves in this process have left, and that this one may leave."""


class Report(NamedTuple):
    """What a method tells the driver of its current point."""

    quality: Quality
    """An estimate. When it is within the tolerance, the driver measures the point itself."""
    root: Point
    """The shared variables, and the duals of the root's rows: the prices come first."""
    barrier: float = 0.0
    step: float = 0.0
    doubtful: bool = False
    """The problem may be infeasible or unbounded. The driver then looks for a certificate, once."""
    stalled: bool = False


def refusal_of_cones(catalog: Catalog) -> str | None:
    """The objection of a method that takes no cones."""
    found = sorted(catalog.traits & CONE_NAMES)
    return f"it takes no cones, but there is {', '.join(found)}" if found else None


class Method(ABC):
    """`start` and `step` over explicit state, in the problem's minimising form.

    The client's state is a `state_type`, a NamedTuple of arrays and numbers. Each partition's is in the slots
    that `slots` lists, each a NamedTuple of arrays and numbers. Together they are a checkpoint. Other
    slots and the method's attributes are caches that `prepare` and `resume` rebuild.

    The slot "iterate" has fields `x` and `y` that begin with the partition's variables and the duals of
    its rows, or that `expose` maps to them. With `Report.root`, that is the point that the driver judges and returns.
    """

    state_type: ClassVar[Any]
    slots: ClassVar[Mapping[str, Any]]
    iteration_limit: ClassVar[int]
    """Used when the caller sets neither `max_iter` nor `time_limit`."""

    def __init__(self, engine: Engine, settings: Settings) -> None:
        self.engine, self.settings = engine, settings

    @classmethod
    @abstractmethod
    def objection(cls, catalog: Catalog) -> str | None:
        """Why the method cannot take this problem, as a clause ("it needs ..."); None if it can."""

    @abstractmethod
    def prepare(self) -> None:
        """Work that depends on the data alone. It comes before `start` and before `resume`."""

    @abstractmethod
    def start(self, warm: Point | None) -> tuple[Any, Report]:
        """The first state. `warm` is the root's point from an earlier result; partitions then have one in "warm"."""

    @abstractmethod
    def step(self, state: Any) -> tuple[Any, Report]:
        """One iteration."""

    def resume(self, state: Any) -> Any:
        """Rebuild caches after the state and slots were read from a checkpoint."""
        return state

    def expose(self, slot: str, root: Point, ray: bool = False) -> tuple[str, Point]:
        """The slot and the root's point that give an iterate in the user's model. With `ray`, costs count as 0."""
        return slot, root

    def sharpen(self, state: Any, factor: float) -> Any:
        """The estimates were within the tolerance, but the errors on the user's data are `factor` times as large."""
        return state
