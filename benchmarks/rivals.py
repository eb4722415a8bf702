"""Other solvers and ours behind one signature, each timed in a process of its own that can be cut off."""

import contextlib
import multiprocessing
import time
import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from out_of_core import peak_bytes

import daskdecomp as ddc
from daskdecomp.model.flat import Structure
from daskdecomp.model.matrices import checked_model
from daskdecomp.structure.detection import Detection


class Timed(NamedTuple):
    """`value` is None if the run was cut off or crashed, and `seconds` is then a lower bound."""

    seconds: float
    value: object = None
    peak_bytes: int = 0


def _child(prepare, args, pipe):
    warnings.simplefilter("ignore")
    run = prepare(*args)
    pipe.send(None)
    started = time.perf_counter()
    value = run()
    pipe.send(Timed(time.perf_counter() - started, value, peak_bytes()))


@contextlib.contextmanager
def _started(target, *args):
    """Run `target(*args, pipe)` in a fresh process, and give the pipe once it has sent that it is ready."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=target, args=(*args, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        yield ours
    finally:
        process.kill()
        process.join()


def within(limit, target, *args):
    """What `target(*args, pipe)` sends after saying that it is ready, or None if it is still running at the limit."""
    with _started(target, *args) as pipe:
        return pipe.recv() if pipe.poll(limit) else None


def timed(prepare, *args, limit=None):
    """Time the function that `prepare(*args)` returns, in a fresh process, for at most `limit` seconds."""
    with _started(_child, prepare, args) as pipe:
        started = time.perf_counter()
        try:
            return pipe.recv() if pipe.poll(limit) else Timed(limit)
        except EOFError:
            return Timed(time.perf_counter() - started)


def warm_up():
    """Load every compiled kernel, and what Dask imports on its first use, as any earlier solve would have."""
    families = ddc.families
    for problem in (families.allocation(50), families.multicommodity(3, 3), families.dense_coupling(250, 200)):
        ddc.solve(problem).x.compute()
    ddc.solve(families.block_qp(8, 60, 400))
    ddc.solve(ddc.Problem.from_matrices(np.ones(3), [[1, 0, 1]], 1, 2, (0, 1)))
    ddc.solve(ddc.Problem.from_matrices(np.ones(3), np.ones((2, 3)), 1, 2, (0, 1), Q=np.ones((3, 3))))


def _csc(matrix):
    matrix = sp.csc_matrix(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix


def _minimising(model):
    sense = -1.0 if model.maximize else 1.0
    return sense, sense * model.c, sp.csc_array((model.c.size,) * 2) if model.Q is None else sense * model.Q


def daskdecomp(model, tol, one_block=False, **options):
    """`from_matrices` has no argument for the objective's constant, which counts in the stopping test of a file."""
    structure = Structure(np.zeros(0, int), np.zeros(0, int)) if one_block else None
    problem = ddc.Problem._from_flat(checked_model(model), structure, None, False, None)
    if one_block:  # or the solve may cut it, as it does a large declared block
        problem._detection = Detection((), 1, None, {})
    result = ddc.solve(problem, tol=tol, **options)
    result.x.compute()
    return result.status, result.objective


def highs(model, tol, algorithm="choose", seconds=np.inf):
    import highspy

    (sense, c, Q), A, solver = _minimising(model), _csc(model.A), highspy.Highs()
    options = {"output_flag": False, "solver": algorithm, "run_crossover": "off", "time_limit": float(seconds)}
    for name, value in (options | {"ipm_optimality_tolerance": tol, "small_matrix_value": 1e-12}).items():
        solver.setOptionValue(name, value)
    Q, kinds = _csc(sp.tril(Q)), np.zeros(c.size, np.int32)
    sizes, ranges = (c.size, A.shape[0], A.nnz, Q.nnz), (model.lower, model.upper, model.row_lower, model.row_upper)
    matrices = A.indptr, A.indices, A.data, Q.indptr, Q.indices, Q.data
    solver.passModel(*sizes, 1, 1, 1, sense * model.offset, c, *ranges, *matrices, kinds)
    solver.run()
    return solver.modelStatusToString(solver.getModelStatus()).lower(), sense * solver.getObjectiveValue()


def clarabel(model, tol, backend="faer", seconds=np.inf):
    import clarabel as peer

    (sense, c, Q), rows = _minimising(model), sp.vstack([model.A, sp.eye_array(model.c.size)], format="csr")
    lo, hi = np.r_[model.row_lower, model.lower], np.r_[model.row_upper, model.upper]
    equal, below, above = lo == hi, (lo < hi) & (hi < np.inf), (lo < hi) & (lo > -np.inf)
    settings = peer.DefaultSettings()
    settings.verbose, settings.direct_solve_method, settings.time_limit = False, backend, seconds
    settings.tol_feas = settings.tol_gap_rel = settings.tol_gap_abs = tol
    cones = [peer.ZeroConeT(int(equal.sum())), peer.NonnegativeConeT(int(below.sum() + above.sum()))]
    G, h = _csc(sp.vstack([rows[equal], rows[below], -rows[above]])), np.r_[hi[equal], hi[below], -lo[above]]
    found = peer.DefaultSolver(_csc(sp.triu(Q)), c, G, h, cones, settings).solve()
    names = {"Solved": "optimal", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
    return names.get(str(found.status), str(found.status)), sense * found.obj_val + model.offset


def piqp(model, tol):
    import piqp as peer

    (sense, c, Q), equal, solver = _minimising(model), model.row_lower == model.row_upper, peer.SparseSolver()
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, tol)
    rest = _csc(model.A[~equal]), model.row_lower[~equal], model.row_upper[~equal]
    solver.setup(_csc(sp.triu(Q)), c, _csc(model.A[equal]), model.row_upper[equal], *rest, model.lower, model.upper)
    status = solver.solve().name.removeprefix("PIQP_")
    names = {"SOLVED": "optimal", "PRIMAL_INFEASIBLE": "infeasible", "DUAL_INFEASIBLE": "unbounded"}
    return names.get(status, status.lower()), sense * solver.result.info.primal_obj + model.offset
