"""What the client knows of a problem: its root, and a summary and a source for each partition."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from daskdecomp.model.flat import Premises, Subdivision
from daskdecomp.model.operators import MatrixFree
from daskdecomp.model.partition import Partition, auxiliary, span
from daskdecomp.model.pieces import label_pieces
from daskdecomp.model.terms import Smooth

# If partitions touch more of the links than this on average, nesting them cannot repay the search for a tree.
_LOCAL_SHARE = 0.75


class Source(Protocol):
    """Where a partition's data comes from. Sources are small, except those in memory, and pickle."""

    @property
    def cost(self) -> str:
        """ "none" if it is in memory, "map" if it is a local file, "copy" if it is fetched or decoded."""

    def load(self, mapped: bool = False) -> Partition:
        """Read the partition. With `mapped`, its arrays may be views of files, for brief use."""

    def prefetch(self) -> None:
        """Start reading in the background, if that helps."""


@dataclass(frozen=True)
class InMemory:
    partition: Partition
    cost = "none"

    def load(self, mapped: bool = False) -> Partition:
        return self.partition

    def prefetch(self) -> None:
        pass


@dataclass(frozen=True)
class Summary:
    """The sizes of a partition. `n` and `p` include its `auxiliaries`."""

    n: int
    p: int
    auxiliaries: int
    pieces: int
    largest_piece: int
    entries: int
    nbytes: int
    weight: int
    border: int
    """Coupling rows and shared variables touched."""
    border_pairs: int
    """An upper bound on the entries that the partition adds to one triangle of the coupling matrix."""
    cost_size: float
    column_span: Sequence[int]
    row_span: Sequence[int]
    traits: Sequence[str]
    """The class names of its terms and cones, and the words that `traits` adds, such as "local rows"."""


def traits(part: Partition) -> list[str]:
    found = {type(placed.term).__name__ for placed in part.terms}
    if any(isinstance(placed.term, MatrixFree) for placed in part.terms):
        found.add("operators")
    if part.Q is not None:
        full = part.Q.nnz > np.count_nonzero(part.Q.diagonal())
        found |= {"Quadratic", "full Quadratic"} if full else {"Quadratic"}
    if (part.lower > part.upper).any() or (part.row_lower > part.row_upper).any():
        found.add("crossed bounds")
    if part.cones is not None:
        found |= part.cones.names
    if part.p:
        found.add("local rows")
    if any(isinstance(placed.term, Smooth) and placed.term.hessian is None for placed in part.terms):
        found.add("no Hessian")
    return sorted(found)


def cost_size(part: Partition) -> float:
    sizes = [np.abs(part.c).max(initial=0)] + [np.max(getattr(t.term, "weight", 1.0)) for t in part.terms]
    if part.Q is not None:
        sizes.append(part.Q.data.max(initial=0))
    return float(max(sizes))


def summarise(part: Partition) -> Summary:
    count, column_piece, row_piece = label_pieces(part)
    border = part.coupling_rows.size + part.shared_columns.size
    per_column = np.diff(part.A.indptr) if sp.issparse(part.A) else np.full(part.n, part.A.shape[0])
    touches = np.bincount(column_piece, per_column, max(count, 1)).astype(float)
    if part.T is not None:
        touches += np.bincount(row_piece, np.diff(part.T.indptr), max(count, 1))
    touches = np.minimum(touches, border)
    return Summary(
        n=part.n,
        p=part.p,
        auxiliaries=auxiliary(part.rows).size,
        pieces=count,
        largest_piece=int(np.bincount(column_piece).max(initial=0)),
        entries=int(per_column.sum() + part.E.nnz + (0 if part.T is None else part.T.nnz)),
        nbytes=part.nbytes,
        weight=part.weight,
        border=border,
        border_pairs=int(min(touches @ (touches + 1), border * (border + 1)) // 2),
        cost_size=cost_size(part),
        column_span=span(part.columns),
        row_span=span(part.rows),
        traits=traits(part),
    )


@dataclass(frozen=True)
class Entry:
    """A partition of a problem. The offsets add to the positions that its source and summary hold."""

    summary: Summary
    source: Source
    column_offset: int = 0
    row_offset: int = 0

    def load(self, mapped: bool = False) -> Partition:
        return self.source.load(mapped).shifted(self.column_offset, self.row_offset)

    def shifted(self, columns: int, rows: int) -> "Entry":
        return replace(self, column_offset=self.column_offset + columns, row_offset=self.row_offset + rows)

    @property
    def column_span(self) -> tuple[int, int]:
        return self.summary.column_span[0] + self.column_offset, self.summary.column_span[1] + self.column_offset

    @property
    def row_span(self) -> tuple[int, int]:
        return self.summary.row_span[0] + self.row_offset, self.summary.row_span[1] + self.row_offset


class LazyNames(Sequence[str]):
    """Names that are slow to make, of which only the few in a message are ever needed."""

    def __init__(self, count: int, name: Callable[[int], str]) -> None:
        self._positions, self._name = range(count), name

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._positions[index]
        return list(map(self._name, chosen)) if isinstance(chosen, range) else self._name(chosen)


class PagedNames(Sequence[str]):
    """Names on disk, of which one page is held at a time. All pages but the last have `page_size` names."""

    def __init__(self, count: int, page_size: int, page: Callable[[int], list[str]]) -> None:
        self._count, self._page_size, self._read = count, page_size, page
        self._held: tuple[int, list[str]] = -1, []

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        chosen, size = range(self._count)[index], self._page_size
        if isinstance(chosen, int):
            return self._page(chosen // size)[chosen % size]
        if chosen.step != 1:
            return [self[k] for k in chosen]
        names = []
        for first in range(chosen.start - chosen.start % size, chosen.stop, size) if chosen else ():
            names += self._page(first // size)[max(chosen.start - first, 0) : chosen.stop - first]
        return names

    def __iter__(self) -> Iterator[str]:
        return itertools.chain.from_iterable(map(self._page, range(-(-self._count // self._page_size))))

    def _page(self, number: int) -> list[str]:
        if (held := self._held)[0] != number:
            held = self._held = number, self._read(number)
        return held[1]


class Names(NamedTuple):
    """The names in `head`, then those in `repeated` once for each scenario, as name@scenario."""

    head: Sequence[str]
    repeated: Sequence[str] = ()

    def at(self, index: int) -> str:
        if index < len(self.head):
            return self.head[index]
        scenario, k = divmod(index - len(self.head), len(self.repeated))
        return f"{self.repeated[k]}@{scenario}"

    def between(self, start: int, stop: int) -> list[str]:
        return [*self.head[start:stop], *map(self.at, range(max(start, len(self.head)), stop))]


@dataclass(frozen=True, eq=False)
class Catalog:
    """A problem in minimising form. The user's objective is `sense` times that, plus `offset`."""

    root: Partition
    entries: Sequence[Entry]
    n_variables: int
    n_rows: int
    n_coupling: int
    n_shared: int
    block_starts: np.ndarray
    """Where each of the user's Blocks starts in x, and where the last one ends."""
    sense: float = 1.0
    offset: float = 0.0
    column_names: Names | None = None
    row_names: Names | None = None
    subdivisions: Mapping[int, Subdivision] = field(default_factory=dict)
    """If a solve has cut partitions further: their columns end the root's, and their rows follow the coupling rows."""
    streamed: bool = False
    """Whether it has just been cut from a file through scratch files, which gives other partitions than in memory."""
    premises: Premises | None = None

    @property
    def n_linking(self) -> int:
        """The root's rows that partitions add to."""
        return self.n_coupling + sum(plan.lines.coupling_rows.size for plan in self.subdivisions.values())

    def summaries(self) -> list[Summary]:
        """Those of the partitions, and last that of the root."""
        return [*(entry.summary for entry in self.entries), summarise(self.root)]

    @property
    def traits(self) -> frozenset[str]:
        found = {trait for entry in self.entries for trait in entry.summary.traits}
        if self.root.n:
            found |= {"shared variables", *summarise(self.root).traits} - {"local rows"}
        if (self.root.row_lower > self.root.row_upper).any():
            found.add("crossed bounds")
        return frozenset(found)

    @property
    def has_local_links(self) -> bool:
        """Whether the average partition misses a good share of the root's rows and columns, as in a chain or a tree."""
        touched, count = sum(entry.summary.border for entry in self.entries), len(self.entries)
        return count > 1 and touched < _LOCAL_SHARE * count * (self.root.n + self.root.p)

    @property
    def cost_unit(self) -> float:
        """The 1 in "1 + the objective's size", made smaller when every cost is."""
        return min(1.0, max(summary.cost_size for summary in self.summaries())) or 1.0

    def row_name(self, position: int) -> str:
        return str(position) if self.row_names is None else self.row_names.at(position)

    def column_name(self, position: int) -> str:
        return str(position) if self.column_names is None else self.column_names.at(position)
