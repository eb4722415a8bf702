"""Other costs and bounds for a problem, whose matrices stay where they are."""

import itertools
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from daskdecomp.errors import InputError
from daskdecomp.model import arrays
from daskdecomp.model.catalog import Catalog, Entry, InMemory, Names, Source, cost_size, traits
from daskdecomp.model.flat import Premises
from daskdecomp.model.partition import Partition, as_array
from daskdecomp.model.terms import Elementwise, GroupL2, NegLog, Proximal


class Change(NamedTuple):
    """New values for the ascending `places` of a vector; None stands for all of it."""

    places: np.ndarray | None
    values: np.ndarray

    def applied(self, old: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """A copy of `old`, which holds the entries at `positions` of the whole vector, with the change made."""
        if self.places is None:
            found, own = positions, positions >= 0
        else:
            found, own = np.searchsorted(self.places, positions), np.isin(positions, self.places)
        new = np.array(old)
        new[own] = self.values[found[own]]
        return new


class Revision(NamedTuple):
    """In the user's order and sense. `changes` is keyed by the fields of a partition."""

    changes: Mapping[str, Change]
    offset: float | None = None


@dataclass(frozen=True)
class Revised:
    """The source of a stored partition, with the entries that differ from the store's."""

    stored: Source
    changes: Mapping[str, Change]

    @property
    def cost(self) -> str:
        return self.stored.cost

    def load(self, mapped: bool = False) -> Partition:
        return self.applied(self.stored.load(mapped))

    def applied(self, part: Partition) -> Partition:
        vectors: dict[str, Any] = {}
        for name, (places, values) in self.changes.items():
            vectors[name] = np.array(values if places is None else getattr(part, name))
            if places is not None:
                vectors[name][places] = values
        return replace(part, **vectors)

    def prefetch(self) -> None:
        self.stored.prefetch()


def unrevised(source: Source) -> Source:
    return source.stored if isinstance(source, Revised) else source


def checked_revision(catalog: Catalog, c: Any, lower: Any, upper: Any, bounds: Any) -> Revision:
    """The arguments of `Problem.updated`."""
    if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise InputError("bounds must be (lower, upper)")
    columns, rows = (catalog.n_variables, catalog.column_names), (catalog.n_rows, catalog.row_names)
    given = {"c": (c, "c"), "row_lower": (lower, "lower"), "row_upper": (upper, "upper")}
    given = {name: pair for name, pair in given.items() if pair[0] is not None}
    if bounds is not None:
        given |= {"lower": (bounds[0], "bounds: lower"), "upper": (bounds[1], "bounds: upper")}
    return Revision({name: _change(name, *pair, *(rows if "row" in name else columns)) for name, pair in given.items()})


def _change(name: str, value: Any, field: str, size: int, names: Names | None) -> Change:
    def checked(values: Any, count: int, label: str) -> np.ndarray:
        if name == "c":
            return arrays.vector(values, count, label)
        return arrays.side(values, -np.inf if "lower" in name else np.inf, count, label)

    if not isinstance(value, Mapping):
        return Change(None, checked(value, size, field))
    places = _places(list(value), field, size, names)
    try:
        values = checked(list(value.values()), len(value), field)
    except InputError:
        for key, entry in value.items():
            try:
                checked(entry, 1, field)
            except InputError:
                raise InputError(f"{field}[{key!r}] cannot be {entry!r}") from None
        raise
    order = np.argsort(places)
    if (twice := np.flatnonzero(np.diff(places[order]) == 0)).size:
        raise InputError(f"{field} gives index {places[order][twice[0]]} twice, by number and by name")
    return Change(places[order], values[order])


def _places(keys: list[Any], field: str, size: int, names: Names | None) -> np.ndarray:
    wanted = {key for key in keys if isinstance(key, str)}
    every = itertools.chain(names.head, map(names.at, range(len(names.head), size))) if wanted and names else ()
    known = {name: i for i, name in enumerate(every) if name in wanted}
    for key in keys:
        if isinstance(key, str) and key not in known:
            raise InputError(f"{field} names {key!r}, but the problem has no {'such name' if names else 'names'}")
        if not isinstance(key, str) and (
            isinstance(key, bool) or not isinstance(key, numbers.Integral) or not 0 <= int(key) < size
        ):
            raise InputError(f"{field} has the key {key!r}, expected a name or an index below {size}")
    return np.array([known.get(key, key) for key in keys], np.int64)


def revised(catalog: Catalog, revision: Revision) -> Catalog:
    """Reads the partitions that a change can reach, one at a time. Those that stay as they are are shared."""
    changes = revision.changes
    if catalog.premises is not None:
        _keep_premises(catalog, catalog.premises, changes)
    return replace(
        catalog,
        root=replace(catalog.root, **_vectors(catalog, catalog.root, changes)),
        entries=[_entry(catalog, entry, changes) if _reaches(changes, entry) else entry for entry in catalog.entries],
        offset=catalog.offset if revision.offset is None else revision.offset,
    )


def _reaches(changes: Mapping[str, Change], entry: Entry) -> bool:
    for name, change in changes.items():
        span = entry.row_span if "row" in name else entry.column_span
        first, last = span if change.places is None else np.searchsorted(change.places, span)
        if first < last:
            return True
    return False


def _entry(catalog: Catalog, entry: Entry, changes: Mapping[str, Change]) -> Entry:
    source, stored = entry.source, unrevised(entry.source)
    original = stored.load(mapped=True)
    old = source.applied(original) if isinstance(source, Revised) else original
    if not (vectors := _vectors(catalog, old.shifted(entry.column_offset, entry.row_offset), changes)):
        return entry
    new = replace(old, **vectors)
    if source.cost == "none":
        source = InMemory(new)
    else:
        names = {*vectors, *(source.changes if isinstance(source, Revised) else ())}
        source = Revised(stored, {name: _difference(getattr(original, name), getattr(new, name)) for name in names})
    crossed = {"crossed bounds"}
    found = sorted((set(entry.summary.traits) - crossed) | (set(traits(new)) & crossed))
    return replace(entry, source=source, summary=replace(entry.summary, cost_size=cost_size(new), traits=found))


def _difference(old: np.ndarray, new: np.ndarray) -> Change:
    """In whichever form is smaller."""
    places = np.flatnonzero(old != new)
    return Change(places, new[places]) if 2 * places.size < new.size else Change(None, new)


def _vectors(catalog: Catalog, part: Partition, changes: Mapping[str, Change]) -> dict[str, Any]:
    """The partition's vectors that change."""
    columns, rows, new = as_array(part.columns), as_array(part.rows), {}
    for name, change in changes.items():
        sign = catalog.sense if name == "c" else 1.0
        old = getattr(part, name)
        new[name] = sign * change.applied(sign * old, rows if "row" in name else columns)
    if part.cones is not None:
        _fit_cones(catalog, part, part.cones.rows, new)
    if "lower" in new:
        _fit_terms(catalog, part, new["lower"], new["upper"])
    for low, high, field, name_of, positions in (
        ("lower", "upper", "the bounds of variable", catalog.column_name, columns),
        ("row_lower", "row_upper", "lower and upper of row", catalog.row_name, rows),
    ):
        lower, upper = (new.get(name, getattr(part, name)) for name in (low, high))
        moved = (lower != getattr(part, low)) | (upper != getattr(part, high))
        if (crossed := moved & ((lower > upper) | (lower == np.inf) | (upper == -np.inf))).any():
            i = crossed.argmax()
            place = f"{field} {name_of(positions[i])}"
            raise InputError(f"{place} are crossed: no number lies from lower {lower[i]:g} to upper {upper[i]:g}")
    return {name: vector for name, vector in new.items() if not np.array_equal(vector, getattr(part, name))}


def _keep_premises(catalog: Catalog, premises: Premises, changes: Mapping[str, Change]) -> None:
    def given(name: str, positions: np.ndarray) -> np.ndarray:
        """NaN where nothing is."""
        unchanged = np.full(positions.size, np.nan)
        return changes[name].applied(unchanged, positions) if name in changes else unchanged

    for name, side in (("row_lower", -1), ("row_upper", 1)):
        values = given(name, premises.rows)
        if (bad := np.where(premises.sides == side, np.isinf(values), np.isfinite(values))).any():
            row = catalog.row_name(premises.rows[bad.argmax()])
            raise InputError(f"the quadratic row {row} cannot gain or lose a side; change the file and read it anew")
        if (bad := np.isfinite(values := given(name, premises.conic)) & (values != 0)).any():
            row = catalog.row_name(premises.conic[bad.argmax()])
            raise InputError(f"the quadratic row {row} is a cone, and is solved only with the bound 0")
    if (bad := given("lower", premises.heads) < 0).any():
        variable = catalog.column_name(premises.heads[bad.argmax()])
        raise InputError(f"variable {variable} cannot be negative, or the quadratic row that it bounds is not convex")


def _fit_cones(catalog: Catalog, part: Partition, rows: np.ndarray, new: Mapping[str, np.ndarray]) -> None:
    lower, upper = (new.get(name, getattr(part, name))[rows] for name in ("row_lower", "row_upper"))
    if (bad := np.isinf(lower) | np.isfinite(upper)).any():
        row = catalog.row_name(as_array(part.rows)[rows[bad.argmax()]])
        raise InputError(f"row {row} is an entry of a cone: its lower is minus the cone's shift, and it has no upper")


def _fit_terms(catalog: Catalog, part: Partition, lower: np.ndarray, upper: np.ndarray) -> None:
    """Raise `lower` to the terms' domains, as making the problem does."""
    for term, columns, _ in part.terms:
        name = type(term).__name__
        if isinstance(term, Elementwise):
            floor = term.floor()
            np.maximum.at(lower, columns, floor)
            bad = upper[columns] <= floor if isinstance(term, NegLog) else upper[columns] < floor
            cause = f"leave no point in the domain of {name}"
        elif isinstance(term, GroupL2 | Proximal):
            bad = np.isfinite(lower[columns]) | np.isfinite(upper[columns])
            cause = f"cannot be added under a {name} term that had none; make the problem anew with them"
        else:
            continue
        if bad.any():
            variable = catalog.column_name(as_array(part.columns)[columns[bad.argmax()]])
            raise InputError(f"the bounds of variable {variable} {cause}")
