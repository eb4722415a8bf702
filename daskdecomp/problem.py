"""A problem, and the ways to make one."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from daskdecomp.display import load_plots, tables
from daskdecomp.engine import ingest
from daskdecomp.engine.clients import active_client
from daskdecomp.engine.compilers import compile_ahead
from daskdecomp.engine.conversion import Conversion, Resources
from daskdecomp.engine.memory import default_limit, parse_size
from daskdecomp.engine.scratch import Scratch
from daskdecomp.errors import InputError
from daskdecomp.formats.dec import read_dec
from daskdecomp.formats.read import is_smps
from daskdecomp.formats.smps import read_smps
from daskdecomp.model import assembly, matrices
from daskdecomp.model.assembly import Packer
from daskdecomp.model.block import Block, holds_rows_on_disk
from daskdecomp.model.catalog import Catalog, InMemory, Names
from daskdecomp.model.flat import UNCUT, FlatModel, Structure
from daskdecomp.model.flattening import structure_of
from daskdecomp.model.revision import Revision, checked_revision, revised
from daskdecomp.model.taped import TapedModel
from daskdecomp.model.terms import Linear, Quadratic
from daskdecomp.runtime.imports import is_instance
from daskdecomp.runtime.threads import NOMINAL_CORES, local_threads
from daskdecomp.store.header import claim, new_generation
from daskdecomp.store.location import locate
from daskdecomp.store.problems import StoreSink, Supplied, open_catalog
from daskdecomp.structure.analyses import Analyses
from daskdecomp.structure.detection import Detection, detect, in_layout
from daskdecomp.structure.quadratic_rows import as_cones

compile_ahead()  # making a problem is the first thing that runs a kernel


class Problem:
    """Blocks tied by linear constraints, in memory or in a Zarr store. Make one with a class method.

    They share these arguments:

    store
        A path, URL or Zarr store to write to, as a stream. None keeps the problem in memory.
    overwrite
        Replace a problem that is already in `store`. The old one stays whole until the new one is.
    partition_size
        The bytes (or a size such as "16MB") that a partition occupies during a solve. The default is
        from 4 to 40 MB, by the size of the problem.
    """

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._scratch: Scratch | None = None
        self._detection: Detection | None = None
        self._analyses = Analyses()

    @classmethod
    def from_blocks(
        cls,
        blocks: Iterable[Any],
        lower: Any = None,
        upper: Any = None,
        store: Any = None,
        *,
        shared: Block | None = None,
        overwrite: bool = False,
        partition_size: int | str | None = None,
    ) -> "Problem":
        """Minimise the blocks' objectives subject to lower <= sum_i A_i x_i <= upper.

        `blocks` is a list, a generator (consumed once, a partition at a time) or `dask.delayed` Blocks (built
        and written by tasks). `shared` describes the variables z that blocks refer to with `shared=T`.
        """
        if not isinstance(blocks, Iterable) or isinstance(blocks, str) or is_instance(blocks, "dask.array.Array"):
            raise InputError(f"blocks must be a list or generator of Blocks, found {type(blocks).__name__}")
        root = assembly.shared_partition(shared)

        def build(packer: Packer) -> Catalog:
            segment = ingest.ingest(blocks, replace(packer, n_shared=assembly.shared_count(root)))
            return assembly.from_segment(segment, root, lower, upper)

        listed = blocks if store is None and isinstance(blocks, list | tuple) else ()
        if any(ingest.holds_lazy_arrays(block) or holds_rows_on_disk(block) for block in listed):
            return cls._build_in_scratch(build, partition_size)
        return cls._build(build, store, overwrite, partition_size)

    @classmethod
    def from_matrices(
        cls,
        c: Any,
        A: Any,
        lower: Any = None,
        upper: Any = None,
        bounds: tuple[Any, Any] | None = None,
        Q: Any = None,
        coupling_rows: Any = None,
        maximize: bool = False,
        store: Any = None,
        *,
        overwrite: bool = False,
        partition_size: int | str | None = None,
    ) -> "Problem":
        """Optimise x'Qx/2 + c'x subject to lower <= A x <= upper and `bounds` on x, by default none.

        `coupling_rows` lists the rows without which the model falls into blocks; None detects them, or shared
        variables. If A is a Dask or Zarr array, all of its rows are coupling rows.
        """
        if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
            raise InputError("bounds must be (lower, upper)")
        sides: Any = bounds or (None, None)
        model = FlatModel(c, A, lower, upper, sides[0], sides[1], Q, maximize=bool(maximize))
        if ingest.is_lazy(A):
            build = _lazy_matrix(model, coupling_rows)
            if store is None:
                return cls._build_in_scratch(build, partition_size)
            return cls._build(build, store, overwrite, partition_size)
        model = matrices.checked_model(model)
        rows = None if coupling_rows is None else matrices.row_indices(coupling_rows, model.A.shape[0])
        structure = None if rows is None else Structure(rows, np.zeros(0, np.int64))
        return cls._from_flat(model, structure, store, overwrite, partition_size)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike,
        dec: str | os.PathLike | None = None,
        relax_integers: bool = False,
        store: Any = None,
        *,
        scenarios: int | None = None,
        seed: int = 0,
        overwrite: bool = False,
        partition_size: int | str | None = None,
        memory_limit: int | str | None = None,
    ) -> "Problem":
        """Read an MPS, QPS or LP file, or an SMPS core file, plain or compressed.

        `dec` is a block file; without one the structure is detected. Integer variables are refused unless
        `relax_integers`. For two-stage SMPS, `scenarios` draws a sample of that size with `seed`. A file is read within
        `memory_limit`, as in `solve`. A model that is too large for it goes to `store`, or to a temporary one.
        """
        resources = Resources(None if memory_limit is None else parse_size(memory_limit, "memory_limit"))
        return cls._read(
            path, dec, relax_integers, scenarios, seed, (store, overwrite, partition_size), True, resources
        )

    @classmethod
    def _read(
        cls,
        path: str | os.PathLike,
        dec: str | os.PathLike | None = None,
        relax_integers: bool = False,
        scenarios: int | None = None,
        seed: int = 0,
        where: tuple[Any, bool, Any] = (None, False, None),
        detecting: bool = True,
        resources: Resources = Resources(),  # noqa: B008
    ) -> "Problem":
        store, overwrite, size = where

        def stored(build: Callable[[Packer], Catalog]) -> "Problem":
            return cls._build_in_scratch(build, size, resources.scratch) if store is None else cls._build(build, *where)

        if is_smps(path):
            if dec is not None:
                raise InputError(f"{path}: an SMPS model's blocks are its scenarios, so it takes no dec file")
            program = read_smps(path, scenarios, seed)
            _refuse_integers(path, program.core.integer, program.core.column_names, relax_integers)
            limited = resources.limit is not None and not resources.solving
            return stored(program.catalog) if limited else cls._build(program.catalog, *where)
        if scenarios is not None:
            raise InputError(f"{path}: scenarios applies to SMPS models only")
        with Conversion(path, dec, resources) as conversion:
            model = conversion.read(lambda: store is None or claim(locate(store), "problem", overwrite))
            _refuse_integers(path, model.integer, model.column_names, relax_integers)
            if isinstance(model, TapedModel):
                problem = stored(partial(conversion.catalog, model))
                if dec is None:  # the solve may then cut it again, for another method or an older checkpoint
                    problem._detection = Detection((), NOMINAL_CORES, size and parse_size(size, "partition_size"), {})
                return problem
        structure = read_dec(dec, model) if dec is not None else None if detecting else UNCUT
        try:
            model = matrices.checked_model(model)
            if model.quadratic_rows is not None:
                model, structure = as_cones(model, structure, NOMINAL_CORES)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return cls._from_flat(model, structure, *where)

    @classmethod
    def open(cls, store: Any, *, terms: Supplied = None) -> "Problem":
        """Open a stored problem without reading its blocks.

        A store holds no functions. `terms` supplies Smooth and Proximal terms and operators again: a dictionary
        from a Block's index (or "shared") to its objective or to the whole Block, or a function of that index.
        """
        return cls(open_catalog(locate(store), terms))

    def updated(
        self, c: Any = None, lower: Any = None, upper: Any = None, bounds: tuple[Any, Any] | None = None
    ) -> "Problem":
        """A problem with other costs or limits, which shares this one's matrices. A store is read, never written.

        `c` and `bounds` are in the order of `result.x`, and `lower` and `upper` in that of `result.row_duals`. Each is
        a vector, a scalar, or a dictionary from the indices or names that change to their values. What is not given
        stays. Within `bounds`, None means no bound, as it does elsewhere, and {} keeps that side.
        """
        return self._revised(checked_revision(self._catalog, c, lower, upper, bounds))

    def _revised(self, revision: Revision) -> "Problem":
        problem, detection = Problem(revised(self._catalog, revision)), self._detection
        problem._scratch, problem._analyses = self._scratch, self._analyses
        if detection is not None:
            cuts = []
            for cut in detection.cuts:
                catalog = problem._catalog if cut.catalog is self._catalog else revised(cut.catalog, revision)
                self._analyses.adopt_priced(cut.catalog)
                cuts.append(cut._replace(catalog=catalog))
            problem._detection = detection._replace(cuts=cuts)
        return problem

    @property
    def n_variables(self) -> int:
        """The length of `result.x`."""
        return self._catalog.n_variables

    @property
    def n_coupling(self) -> int:
        return self._catalog.n_coupling

    @property
    def n_shared(self) -> int:
        return self._catalog.n_shared

    @property
    def coupling_rows(self) -> np.ndarray:
        """Where the coupling rows, declared or detected, are in `result.row_duals`, in the order of `result.prices`."""
        return structure_of(self._catalog).coupling_rows

    @property
    def shared_columns(self) -> np.ndarray:
        """Where the entries of `result.shared` are in `result.x`. Those of a `shared` Block are not there."""
        return structure_of(self._catalog).shared_columns

    @property
    def n_blocks(self) -> int:
        """The number of independent pieces."""
        return sum(entry.summary.pieces for entry in self._catalog.entries)

    @property
    def nbytes(self) -> int:
        """The size of the data in memory."""
        return self._catalog.root.nbytes + sum(entry.summary.nbytes for entry in self._catalog.entries)

    @cached_property
    def column_names(self) -> list[str] | None:
        """For a problem from a file, the name of each entry of `result.x`."""
        return _listed(self._catalog.column_names, self._catalog.n_variables)

    @cached_property
    def row_names(self) -> list[str] | None:
        """For a problem from a file, the name of each entry of `result.row_duals`."""
        return _listed(self._catalog.row_names, self._catalog.n_rows)

    def plot(self, path: str | os.PathLike | None = None) -> Any:
        """Draw the block structure of the constraints, and return the Matplotlib figure.

        With `path` the picture is saved there. This reads a bounded number of partitions, however many there are.
        """
        return load_plots().structure(self._catalog, path)

    def __repr__(self) -> str:
        return tables.problem_table(self._catalog).text()

    def _repr_html_(self) -> str:
        return tables.problem_table(self._catalog).html()

    @classmethod
    def _build(cls, build: Callable[[Packer], Catalog], store: Any, overwrite: bool, partition_size: Any) -> "Problem":
        size = None if partition_size is None else parse_size(partition_size, "partition_size")
        if store is None:
            return cls(build(Packer(InMemory, partition_bytes=size)))
        location = locate(store)
        with new_generation(location, "problem", overwrite) as generation:
            sink = StoreSink(location, generation)
            catalog = sink.commit(build(Packer(sink, partition_bytes=size)))
        return cls(catalog)

    @classmethod
    def _build_in_scratch(
        cls, build: Callable[[Packer], Catalog], partition_size: Any, parent: str | None = None
    ) -> "Problem":
        """Without a store, Dask and Zarr arrays and large files go to a temporary one, and not into memory."""
        scratch = Scratch(parent)
        if (client := active_client(None)) is not None:
            from daskdecomp.engine.cluster import workers_reach

            if not workers_reach(client, scratch.location):
                raise InputError("with Dask arrays on this cluster, give a store that the workers can reach")
        problem = cls._build(build, scratch.location.place("problem.zarr"), False, partition_size)
        problem._scratch = scratch
        return problem

    @classmethod
    def _from_flat(
        cls, model: FlatModel, structure: Structure | None, store: Any, overwrite: bool, partition_size: Any
    ) -> "Problem":
        model, declared = in_layout(model, structure)
        found: list[Detection] = []

        def build(packer: Packer) -> Catalog:
            if declared is not None:
                return assembly.from_flat(model, declared, packer)
            if store is None:
                found.append(detect(model, local_threads(), packer.partition_bytes, _room_for_threads()))
                return found[0].cuts[0].catalog
            detection = detect(model, NOMINAL_CORES, packer.partition_bytes)
            found.append(detection._replace(cuts=()))
            return assembly.from_flat(model, detection.fastest(NOMINAL_CORES).structure, packer)

        problem = cls._build(build, store, overwrite, partition_size)
        problem._detection = found[0] if found else None
        return problem


def _room_for_threads() -> float:
    """0 if a solve would go to a cluster. Whether its client is fit for that is for the solve to say."""
    try:
        return default_limit() if active_client(None) is None else 0
    except InputError:
        return 0


def _lazy_matrix(model: FlatModel, coupling_rows: Any) -> Callable[[Packer], Catalog]:
    """A Dask or Zarr matrix is the coupling of one Block, which tasks cut by columns."""
    if coupling_rows is not None and list(coupling_rows) != list(range(model.A.shape[0])):
        raise InputError("every row of a Dask or Zarr array A is a coupling row; give local rows with from_blocks")

    def signed(value: Any) -> Any:
        if not model.maximize:
            return value
        if ingest.is_lazy(value):
            import dask.array as da

            return -da.asarray(value)
        return -(value if hasattr(value, "shape") else np.asarray(value))

    objective = Linear(signed(model.c)) if model.Q is None else Linear(signed(model.c)) + Quadratic(signed(model.Q))

    def build(packer: Packer) -> Catalog:
        segment = ingest.ingest([Block(objective, model.A, (model.lower, model.upper))], packer)
        catalog = assembly.from_segment(segment, assembly.shared_partition(None), model.row_lower, model.row_upper)
        return replace(catalog, sense=-1.0 if model.maximize else 1.0)

    return build


def is_store(path: str | os.PathLike) -> bool:
    """Whether a path names a store, and not a model file."""
    text = os.fspath(path)
    return "://" in text or os.path.isdir(text) or text.rstrip("/").lower().endswith(".zarr")


def _listed(names: Names | None, count: int) -> list[str] | None:
    return None if names is None else names.between(0, count)


def _refuse_integers(path: Any, integer: np.ndarray | None, names: Any, relax: bool) -> None:
    if integer is not None and integer.any() and not relax:
        raise InputError(
            f"{path} has {integer.sum()} integer variables (the first is {names[integer.argmax()]}), and only "
            "continuous problems are solved; relax_integers=True (--relax-integers) solves the relaxation"
        )
