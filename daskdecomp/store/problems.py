"""Writing and opening problem stores. storage/README.md specifies the layout."""

import hashlib
import json
import uuid
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from daskdecomp.errors import InputError, StoreError
from daskdecomp.model.arrays import MAX_INDEX, is_operator
from daskdecomp.model.block import Block, ordered_terms, place_name
from daskdecomp.model.catalog import Catalog, Entry, Names, Summary, traits
from daskdecomp.model.cones import CONE_NAMES
from daskdecomp.model.flat import Premises
from daskdecomp.model.operators import CouplingOperator, ImageOperator, Operator, SquaresOperator
from daskdecomp.model.partition import Partition, auxiliary, span
from daskdecomp.model.pieces import label_pieces
from daskdecomp.model.terms import LeastSquares, Proximal, Smooth, Term
from daskdecomp.store import codec, nodes
from daskdecomp.store.bundle import Arrays, Bundle, bundle_digest, write_bundle
from daskdecomp.store.header import FORMAT_VERSION, read_header, write_header
from daskdecomp.store.keys import NAMES
from daskdecomp.store.location import Directory, Location
from daskdecomp.store.names import PAGE, open_pages, write_pages
from daskdecomp.store.vectors import check_block_starts

MAX_VARIABLES = 2**40
_SIZES = ("n_variables", "n_rows", "n_coupling", "n_shared")
# Below this, a repeated matrix is cheaper to store again than to look up.
_SMALLEST_TILE = 8

Supplied = Mapping[Any, Term | Block] | Callable[[Any], Term | Block] | None
_OPERATORS: dict[str, tuple[type[Operator], str]] = {
    "CouplingOperator": (CouplingOperator, "coupling"),
    "ImageOperator": (ImageOperator, "of"),
    "SquaresOperator": (SquaresOperator, "LeastSquares: F"),
}


@dataclass(frozen=True)
class Stored:
    """The source of a partition in a store."""

    bundle: Bundle
    tiled: bool
    functions: tuple[tuple[int, Term], ...] = ()
    """The terms that hold functions, each with its block. They travel with the source, never in the store."""
    expected: tuple[Summary, int, int] | None = None
    """The partition's summary and the problem's coupling rows and shared variables, to check it against."""

    @property
    def cost(self) -> str:
        return "map" if isinstance(self.bundle.location, Directory) and not self.tiled else "copy"

    def load(self, mapped: bool = False) -> Partition:
        location, known = self.bundle.location, mapped and self.bundle.is_checked()
        arrays, values = self.bundle.read(mapped)
        with nodes.damaged(location, self.bundle.path):
            for name, (path, digest, copies, stride) in values["tiles"].items():
                tile, _ = Bundle(location, _inside(path), digest).read()
                if copies * (tile["indptr"].size - 1) != arrays["row_lower"].size:
                    raise ValueError(f"the copies of {name} do not fill its rows")
                arrays |= {f"{name}.{key}": whole for key, whole in codec.repeat_tile(tile, copies, stride).items()}
            part = codec.decode(arrays, values, [term for _, term in self.functions])
            if self.expected and not known:
                summary, m, k = self.expected
                codec.check(part, m, k)
                found = part.n, part.p, span(part.columns), span(part.rows)
                if found != (summary.n, summary.p, tuple(summary.column_span), tuple(summary.row_span)):
                    raise ValueError("its sizes are not those that the store lists")
                _check_summary(part, summary)
        return part

    def prefetch(self) -> None:
        self.bundle.prefetch()


@dataclass(frozen=True)
class StoreSink:
    """Writes partitions into one generation of a store, from any thread or worker."""

    location: Location
    generation: str

    def __call__(self, part: Partition) -> Stored:
        arrays, values = codec.encode(part)
        values["tiles"] = {}
        for name in "ET" if part.T is not None else "":
            found = codec.find_tile(getattr(part, name), label_pieces(part)[0])
            if found and found[0]["data"].size >= (_SMALLEST_TILE if name == "E" else 1):
                tile, copies, stride = found
                content = hashlib.sha256(b"".join(array.tobytes() for array in tile.values())).hexdigest()[:32]
                path = f"{self.generation}/tile-{content}"
                if self.location.read(nodes.metadata_key(path)) is None:
                    write_bundle(self.location, path, tile, {})
                values["tiles"][name] = [path, bundle_digest(tile, {}), copies, stride]
                arrays = {key: array for key, array in arrays.items() if not key.startswith(f"{name}.")}
        bundle = write_bundle(self.location, f"{self.generation}/part-{uuid.uuid4().hex[:12]}", arrays, values)
        return Stored(bundle, bool(values["tiles"]), _functions(part))

    def commit(self, catalog: Catalog) -> Catalog:
        """Write the names and the root, and then the header that makes the store whole.

        The catalog that is returned has its names from the store.
        """
        inline, pages = [], {}
        for key in NAMES:
            if (names := getattr(catalog, key)) is not None and len(names.head) > PAGE:
                pages[key] = write_pages(self.location, f"{self.generation}/{key}", names.head)
                pages[key]["repeated"], names = list(names.repeated), None
            inline.append(names and [list(names.head), list(names.repeated)])
        arrays, values = codec.encode(catalog.root)
        arrays |= {"block_starts": catalog.block_starts, "names": np.frombuffer(json.dumps(inline).encode(), np.uint8)}
        if catalog.premises is not None:
            arrays |= {f"premises.{name}": vector for name, vector in catalog.premises._asdict().items()}
        root = write_bundle(self.location, f"{self.generation}/root", arrays, values)
        content = {name: int(getattr(catalog, name)) for name in _SIZES} | {
            "generation": self.generation,
            "sense": catalog.sense,
            "offset": catalog.offset,
            "root": {"digest": root.digest, "functions": _kinds(_functions(catalog.root))},
            "partitions": [_describe(entry) for entry in catalog.entries],
        }
        if catalog.traits & CONE_NAMES:
            content["format_version"] = FORMAT_VERSION
        content |= {"names": pages} if pages else {}
        write_header(self.location, "problem", content)
        return replace(catalog, **_names(self.location, content, inline))


def _names(location: Location, header: dict, inline: list) -> dict[str, Any]:
    """The catalog's fields. Those names that the root does not hold are in the pages that the header lists."""
    found = {key: names and Names(*names) for key, names in zip(NAMES, inline, strict=True)}
    for key, size in zip(NAMES, ("n_variables", "n_rows"), strict=True):
        if (listing := header.get("names", {}).get(key)) is not None:
            head = open_pages(location, _inside(f"{header['generation']}/{key}"), listing)
            if len(head) != header[size] and not listing["repeated"]:
                raise ValueError(f"it lists {len(head)} {key} for {header[size]} places")
            found[key] = Names(head, list(listing["repeated"]))
    return found


def _functions(part: Partition) -> tuple[tuple[int, Term], ...]:
    return tuple((placed.block, placed.term) for placed in part.terms if codec.holds_functions(placed))


def _kinds(functions: Sequence[tuple[int, Term]]) -> list[list]:
    """Each term's block and kind; for an operator, also its signature."""
    return [[block, type(term).__name__, *getattr(term, "signature", ())] for block, term in functions]


def _describe(entry: Entry) -> dict:
    source = entry.source
    assert isinstance(source, Stored)
    return {
        "path": source.bundle.path,
        "digest": source.bundle.digest,
        "tiled": source.tiled,
        "functions": _kinds(source.functions),
        "offsets": [entry.column_offset, entry.row_offset],
        "summary": asdict(entry.summary),
    }


def _inside(path: str) -> str:
    if path.startswith("/") or ".." in path or "\\" in path:
        raise ValueError(f"the path {path!r} leaves the store")
    return path


def open_catalog(location: Location, terms: Supplied = None) -> Catalog:
    """Read the header and the root; partitions are read and checked when they are used."""
    header = read_header(location, "problem")
    with nodes.damaged(location, "zarr.json"):
        wanted = [
            [(int(b), str(kind), [float(v) for v in signature]) for b, kind, *signature in item["functions"]]
            for item in (header["root"], *header["partitions"])
        ]
    functions = [_supply(location, kinds, terms) for kinds in wanted]
    with nodes.damaged(location, "zarr.json"):
        sizes: dict[str, Any] = {name: _count(header[name], name) for name in _SIZES}
        arrays, values = Bundle(location, _inside(f"{header['generation']}/root"), header["root"]["digest"]).read()
        root = codec.decode(arrays, values, [term for _, term in functions[0]])
        codec.check(root, 0, 0)
        entries = []
        for item, own in zip(header["partitions"], functions[1:], strict=True):
            summary = _summary(item["summary"])
            bundle = Bundle(location, _inside(item["path"]), item["digest"])
            source = Stored(bundle, item["tiled"], own, (summary, sizes["n_coupling"], sizes["n_shared"]))
            entries.append(Entry(summary, source, *(_count(offset, "an offset") for offset in item["offsets"])))
        names = _names(location, header, json.loads(arrays["names"].tobytes()))
        sense, offset = float(header["sense"]), float(header["offset"])
        catalog = Catalog(root, entries, **sizes, block_starts=arrays["block_starts"], sense=sense, offset=offset)
        _check_sizes(catalog)
        return replace(catalog, **names, premises=_premises(catalog, arrays))


def _premises(catalog: Catalog, arrays: Arrays) -> Premises | None:
    if "premises.rows" not in arrays:
        return None
    found = Premises(*(np.array(arrays[f"premises.{name}"], np.int64) for name in Premises._fields))
    places = (found.rows, catalog.n_rows), (found.conic, catalog.n_rows), (found.heads, catalog.n_variables)
    if found.sides.shape != found.rows.shape or any(((at < 0) | (at >= size)).any() for at, size in places):
        raise ValueError("its quadratic rows lie outside the problem")
    return found


def _count(value: Any, name: str, limit: int = MAX_VARIABLES) -> int:
    if type(value) is not int or not 0 <= value <= limit:
        raise ValueError(f"{name} is {value!r}, outside 0 to {limit}")
    return value


def _summary(item: dict) -> Summary:
    summary = Summary(**item)
    for name in ("n", "p", "auxiliaries", "pieces", "largest_piece", "border"):
        _count(getattr(summary, name), name, MAX_INDEX)
    for name in ("entries", "nbytes", "weight"):
        _count(getattr(summary, name), name)
    _count(summary.border_pairs, "border_pairs", summary.border**2)
    for first, last in (summary.column_span, summary.row_span):
        _count(first, "a span", _count(last, "a span"))
    return replace(summary, cost_size=float(summary.cost_size), traits=[str(trait) for trait in summary.traits])


def _check_summary(part: Partition, summary: Summary) -> None:
    """Methods are chosen by the traits, and answers are laid out by the auxiliaries."""
    hidden = {auxiliary(part.rows).size, auxiliary(part.columns).size}
    found, listed = set(traits(part)), set(summary.traits)
    if hidden != {summary.auxiliaries} or listed not in (found, found | {"no Hessian"}):
        raise ValueError("its terms are not those that the store lists")


def _check_sizes(catalog: Catalog) -> None:
    root, summaries = catalog.root, [entry.summary for entry in catalog.entries]
    columns = sum(s.n - s.auxiliaries for s in summaries) + np.count_nonzero(np.asarray(root.columns) >= 0)
    rows = sum(s.p - s.auxiliaries for s in summaries) + np.count_nonzero(np.asarray(root.rows) >= 0)
    spans = [(span(root.columns), span(root.rows)), *((e.column_span, e.row_span) for e in catalog.entries)]
    if (
        (columns, rows) != (catalog.n_variables, catalog.n_rows)
        or catalog.n_coupling > root.p
        or catalog.n_shared > root.n
        or abs(catalog.sense) != 1
        or any(c[1] > columns or r[1] > rows for c, r in spans)
    ):
        raise ValueError("the sizes that it claims are not those of its partitions")
    check_block_starts(catalog.block_starts, catalog.n_variables)


def _supply(location: Location, wanted: list[tuple[int, str, list]], terms: Supplied) -> tuple[tuple[int, Term], ...]:
    """Match the user's terms and operators to those that the store could not hold."""
    found: list[tuple[int, Term]] = []
    seen: Counter[tuple[int, str]] = Counter()
    for block, kind, signature in wanted:
        key, place = "shared" if block < 0 else block, f"{location.name}: {place_name(block)}"
        offered = _offered(terms(key) if callable(terms) else (terms or {}).get(key), kind)
        if seen[block, kind] >= len(offered):
            what = f"an operator as {_OPERATORS[kind][1]}" if kind in _OPERATORS else f"a {kind} term"
            example = "Block" if kind in _OPERATORS else kind
            raise InputError(
                f"{place} has {what}, and a store never holds functions. Supply them: Problem.open(store, terms="
                f"{{{key!r}: {example}(...)}}), or terms=a function of the block's index"
            )
        term = offered[seen[block, kind]]
        seen[block, kind] += 1
        if kind in _OPERATORS:
            wrapper, field = _OPERATORS[kind]
            term = wrapper.checked(term, None, f"{place}: {field}")
            if not term.matches(signature):
                raise InputError(f"{place}: {field} is not the operator that the problem was stored with")
        found.append((block, term))
    return tuple(found)


def _offered(given: Any, kind: str) -> list[Any]:
    """The terms or operators of one kind in a Block or an objective, in the order in which a partition has them."""
    parts = ordered_terms(given.objective if isinstance(given, Block) else given)
    operators = {
        "CouplingOperator": [getattr(given, "coupling", None)],
        "ImageOperator": [getattr(part, "of", None) for part in parts],
        "SquaresOperator": [part.F for part in parts if isinstance(part, LeastSquares)],
    }
    if kind in operators:
        return list(filter(is_operator, operators[kind]))
    return [part for part in parts if isinstance(part, Smooth | Proximal) and type(part).__name__ == kind]


def partition_digest(part: Partition) -> str:
    """A digest of the data that is the same in memory and in a store."""
    arrays: Arrays
    arrays, values = codec.encode(part)
    # Few digits, since an operator's rounding differs between machines.
    if signatures := [f"{v:.3e}" for placed in part.terms for v in getattr(placed.term, "signature", ())]:
        values["operators"] = signatures
    return bundle_digest(arrays, values)


def require_reachable(location: Location) -> None:
    """On a worker: fail unless the store can be seen from here."""
    try:
        cause = "it is not there" if location.read("zarr.json") is None else None
    except StoreError as error:
        cause = str(error)
    if cause:
        raise StoreError(unreachable(location, cause))


def unreachable(location: Location, cause: str) -> str:
    return (
        f"the workers cannot reach {location.name} ({cause}); put it on a file system that they share, "
        "or at a URL for which they have credentials"
    )
