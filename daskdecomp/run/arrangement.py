"""The cut that a run works on, which for a flat model need not be the one that its user sees.

All cuts of a model give x and the duals in one order, so the answer does not depend on the cut.
"""

import functools
from typing import NamedTuple

import numpy as np

from daskdecomp.methods.registry import DEFAULT, METHODS, method_class
from daskdecomp.model import assembly
from daskdecomp.model.assembly import Packer
from daskdecomp.model.catalog import Catalog, InMemory
from daskdecomp.model.flat import Structure
from daskdecomp.model.flattening import flatten, is_flat, structure_of
from daskdecomp.runtime.threads import NOMINAL_CORES
from daskdecomp.store import nodes
from daskdecomp.store.checkpoints import describe
from daskdecomp.store.location import Location
from daskdecomp.structure.analyses import take_prepared
from daskdecomp.structure.detection import Detection, detect
from daskdecomp.structure.presolve import FULL
from daskdecomp.structure.sweep import natural_blocks


class Arrangement(NamedTuple):
    catalog: Catalog
    presolve: int


class Arranger:
    """`detection` is None if the structure was declared, or the problem was opened from a store."""

    def __init__(self, shown: Catalog, detection: Detection | None) -> None:
        self._shown, self._detection = shown, detection

    def for_method(self, method: str) -> Catalog:
        """The other methods price coupling rows, so they take the natural blocks, however many rows tie them."""
        if not isinstance(method, str) or method == DEFAULT or method not in METHODS:
            return self._shown
        if self._detection is not None:
            return self._recut(None)
        if method_class(method).objection(self._shown) and self._shown.n_shared and is_flat(self._shown):
            return self._recut(None)
        return self._shown

    def for_cores(self, cores: int, limited: bool, room: float) -> Catalog:
        """Under a memory limit, partitions that can be streamed matter more than speed. `room` is as for `detect`."""
        detection = self._detection
        if detection is None or not detection.cuts or (limited and len(self._shown.entries) > 1):
            return self._shown
        cores, room = (max(cores, NOMINAL_CORES), 0) if limited else (cores, room)
        if cores <= detection.cores and (room or not detection.threads):
            return detection.fastest(cores).catalog
        if (key := (cores, bool(room))) in detection.later:
            return self._recut(detection.later[key])
        for entry in detection.fastest(cores).catalog.entries:
            take_prepared(entry.load())  # its memory is wanted for the next cut
        cut = detect(flatten(self._shown), cores, detection.partition_bytes, room).fastest(cores)
        detection.later[key] = cut.structure
        return cut.catalog

    def resuming(self, location: Location) -> Arrangement | None:
        """A run goes on as it began. A checkpoint that names no cut is of a run on natural blocks, with no presolve."""
        if (header := describe(location)) is None:
            return None
        shown, level, cut = self._shown, header.get("presolve"), header.get("cut")
        presolve = FULL if level == FULL else int(bool(level))
        if cut is None:
            return Arrangement(shown if self._detection is None else self._recut(None), presolve)
        with nodes.damaged(location, "zarr.json"):
            structure = Structure(*(np.array(lines, np.int64) for lines in cut))
        fits = structure.within(shown.n_rows, shown.n_variables)
        return Arrangement(self._recut(structure) if fits and is_flat(shown) else shown, presolve)

    def _recut(self, structure: Structure | None) -> Catalog:
        """None stands for the natural blocks."""
        model = functools.cache(lambda: flatten(self._shown))
        if structure is None:
            later = self._detection.later if self._detection else {}
            structure = later[None] = later.get(None) or natural_blocks(model())
        for catalog in (self._shown, *(cut.catalog for cut in (self._detection.cuts if self._detection else ()))):
            if all(map(np.array_equal, structure, structure_of(catalog))):
                return catalog
        size = self._detection.partition_bytes if self._detection else None
        return assembly.from_flat(model(), structure, Packer(InMemory, partition_bytes=size))
