"""Saved results: plain Zarr arrays at the top of a store, and the scalars in its attributes."""

import contextlib
import math
from collections.abc import Mapping

import numpy as np

from daskdecomp.errors import StoreError
from daskdecomp.store import nodes
from daskdecomp.store.header import contents, new_generation, read_header, write_header
from daskdecomp.store.keys import VECTORS
from daskdecomp.store.location import Location
from daskdecomp.store.vectors import CHUNK, ChunkShard, Vector, check_block_starts

_HISTORY_COLUMNS = 8
# The first release refuses a vector that it does not know, so these are listed under a key that it ignores.
_LATER = ("reduced_costs",)


def write_result(location: Location, vectors: Mapping[str, Vector], values: dict, overwrite: bool) -> None:
    """One chunk at a time. A result that replaces another is first committed whole beside it."""
    location.require_writable()
    replacing = bool(contents(location))
    with new_generation(location, "result", overwrite) as generation:
        _write(location, f"{generation}/" if replacing else "", vectors, values, generation)
    if replacing:
        staged, _ = read_result(location)
        for name in VECTORS:
            location.remove(name)
        _write(location, "", staged, values, generation)
    with contextlib.suppress(StoreError):
        location.remove(generation)


def _write(location: Location, prefix: str, vectors: Mapping[str, Vector], values: dict, generation: str) -> None:
    listing = {}
    for name, vector in vectors.items():
        chunk, crcs = min(max(vector.size, 1), CHUNK), []
        nodes.write_array_metadata(location, prefix + name, "float64", vector.size, chunk)
        for k, start in enumerate(range(0, vector.size, chunk)):
            piece = vector.read(start, min(start + chunk, vector.size))
            crcs.append(nodes.write_chunk(location, f"{prefix}{name}/c/{k}", [piece, np.zeros(chunk - piece.size)]))
        listing[name] = [vector.size, chunk, crcs]
    # JSON has no infinity or NaN, so those go as text, which float() reads back.
    plain = {key: str(v) if isinstance(v, float) and not math.isfinite(v) else v for key, v in values.items()}
    later = {name: listing.pop(name) for name in _LATER if name in listing}
    content = {
        "generation": generation,
        "staged": bool(prefix),
        "vectors": listing,
        "more_vectors": later,
        "values": plain,
    }
    write_header(location, "result", content, plain, [prefix + name for name in vectors])


def read_result(location: Location) -> tuple[dict[str, Vector], dict]:
    """The vectors, whose chunks are checked as they are read, and the scalars."""
    header, vectors = read_header(location, "result"), {}
    with nodes.damaged(location, "zarr.json"):
        prefix = f"data-{int(header['generation'].removeprefix('data-'), 16):08x}/" if header["staged"] else ""
        if missing := set(VECTORS) - {"certificate", *_LATER, *header["vectors"]}:
            raise ValueError(f"it lists no {', '.join(sorted(missing))}")
        later = {name: entry for name, entry in dict(header.get("more_vectors", {})).items() if name in _LATER}
        for name, (size, chunk, crcs) in {**header["vectors"], **later}.items():
            if name not in VECTORS or not 0 < chunk <= CHUNK or size < 0 or len(crcs) != -(-size // chunk):
                raise ValueError(f"the sizes of {name} do not agree")
            spans = [(start, min(start + chunk, size)) for start in range(0, size, chunk)]
            shards = [ChunkShard(spans[k], location, f"{prefix}{name}/c/{k}", chunk, crc) for k, crc in enumerate(crcs)]
            vectors[name] = Vector(size, shards)
        _check(vectors, header["values"])
        return vectors, dict(header["values"])


def _check(vectors: Mapping[str, Vector], values: dict) -> None:
    """Sizes are believed only if the last chunk is there, so that no reader allocates for a claim."""
    for vector in vectors.values():
        for shard in vector.shards[-1:]:
            shard.load()
    if vectors["history"].size % _HISTORY_COLUMNS:
        raise ValueError("history has an impossible size")
    check_block_starts(vectors["block_starts"].read(), vectors["x"].size)
    if vectors["auxiliary_x"].size != vectors["auxiliary_duals"].size:
        raise ValueError("auxiliary_x and auxiliary_duals differ in size")
    if vectors.get("reduced_costs", vectors["x"]).size != vectors["x"].size:
        raise ValueError("reduced_costs and x differ in size")
    if type(conflict := values.get("conflict", [])) is not list or any(type(line) is not str for line in conflict):
        raise ValueError("conflict must be a list of strings")
    for name, kind in {"status": str, "message": str, "method": str, "iterations": int}.items():
        if type(values[name]) is not kind:
            raise ValueError(f"{name} is {values[name]!r}")
    if "span" in values and not (float(values["span"]) >= 0 and float(values["least"]) > 0):
        raise ValueError("span and least must be positive")
    for passes, seconds in values["timings"].values():
        if type(passes) is not int or not 0 <= seconds < math.inf:
            raise ValueError("timings must be pairs of passes and seconds")
