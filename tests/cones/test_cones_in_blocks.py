import json

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from random_cones import judge

import daskdecomp as ddc
from daskdecomp import Block, ExponentialCone, Linear, PowerCone, Problem, SecondOrderCone
from daskdecomp.methods.registry import METHODS
from daskdecomp.store.vectors import Vector

WEIGHTS = np.linspace(1, 2, 60)
DISC = SecondOrderCone(of=np.eye(3, 2, -1), shift=[1, 0, 0])


def fair_shares(total=30.0, **options):
    """Maximise the sum of w log x, with x summing to `total`: each x is in proportion to its w."""
    M = sp.kron(sp.eye_array(20), [[1, 0], [0, 0], [0, 1]])
    cone = ExponentialCone(of=M, shift=np.tile([0, 1, 0], 20))
    blocks = [Block(Linear(np.c_[-w, 0 * w].ravel()), [[0, 1] * 20], cones=cone) for w in WEIGHTS.reshape(3, 20)]
    return Problem.from_blocks(blocks, upper=total, partition_size="20kB", **options)


def check_shares(problem, result, total=30.0):
    assert result.status == "optimal" and ddc.verify(problem, result)
    np.testing.assert_allclose(result.x[1::2].compute(), total * WEIGHTS / WEIGHTS.sum(), rtol=1e-3)
    assert result.prices == pytest.approx([-WEIGHTS.sum() / total], rel=1e-4)


@pytest.mark.parametrize("seed", range(24))
def test_random_problems_agree_with_clarabel(seed):
    assert judge(seed)[0] == "right"


def test_the_duals_of_a_cone_follow_the_blocks_own_rows():
    block = Block(Linear([-3.0, -4.0]), constraints=([[1, 0]], None, 5), cones=DISC)
    result = ddc.solve(Problem.from_blocks([block, block]), tol=1e-9)
    np.testing.assert_allclose(result.row_duals.compute(), [0, 5, -3, -4] * 2, atol=1e-6)
    np.testing.assert_allclose(result.x.compute(), [0.6, 0.8] * 2, atol=1e-6)


def test_a_long_cone_makes_no_dense_block():
    c = np.cos(np.arange(30_000))
    ball = SecondOrderCone(of=sp.eye_array(c.size + 1, c.size, k=-1), shift=np.r_[2, 0 * c])
    result = ddc.solve(Problem.from_blocks([Block(Linear(c), cones=ball)]), tol=1e-8)
    assert result.objective == pytest.approx(-2 * np.linalg.norm(c)) and result.iterations < 15


def test_a_cone_of_the_shared_block_spans_the_blocks():
    """z copies the blocks' totals, and lies in the unit disc."""
    blocks = [Block(Linear([-3.0]), [[1], [0]]), Block(Linear([-4.0]), [[0], [1]])]
    problem = Problem.from_blocks(blocks, 0, 0, shared=Block(coupling=-np.eye(2), cones=DISC))
    np.testing.assert_allclose(ddc.solve(problem, tol=1e-9).x.compute(), [0.6, 0.8], atol=1e-6)


def test_cones_go_with_terms():
    """The point of the unit disc nearest to (3, 4), which the other terms only pull straight inwards."""
    objective = ddc.LeastSquares(np.eye(2), [3, 4]) + ddc.GroupL2(1.0, 2) + ddc.L1(0.0) + ddc.Power(0.5, 2)
    result = ddc.solve(problem := Problem.from_blocks([Block(objective, cones=DISC)]), tol=1e-9)
    assert ddc.verify(problem, result)
    np.testing.assert_allclose(result.x.compute(), [0.6, 0.8], atol=1e-5)


def test_group_norms_go_to_the_interior_point_method_and_old_checkpoints_stay_with_theirs(tmp_path):
    a = np.random.default_rng(0).normal(size=(50, 3))
    problem = Problem.from_blocks([Block(ddc.Quadratic(1) + Linear(-a.ravel()) + ddc.GroupL2(1.5, 3))])
    shrunk = a * np.maximum(1 - 1.5 / np.linalg.norm(a, axis=1, keepdims=True), 0)
    cold = ddc.solve(problem, tol=1e-9)
    warm = ddc.solve(problem, tol=1e-9, warm_start=cold)
    assert cold.method == "interior-point" and warm.iterations < cold.iterations and ddc.verify(problem, warm)
    np.testing.assert_allclose(cold.x.compute(), shrunk.ravel(), atol=1e-4)
    ddc.solve(problem, "bosvs-accelerated", max_iter=0, checkpoint=tmp_path / "c")
    assert ddc.solve(problem, checkpoint=tmp_path / "c").method == "bosvs-accelerated"


def test_a_store_a_checkpoint_and_a_saved_result(tmp_path):
    fair_shares(store=tmp_path / "p")
    problem, seen = Problem.open(tmp_path / "p"), []
    ddc.solve(problem, max_iter=3, checkpoint=tmp_path / "c")
    ddc.solve(problem, checkpoint=tmp_path / "c", callback=seen.append).to_zarr(tmp_path / "r")
    check_shares(problem, ddc.Result.open(tmp_path / "r"))
    assert [r.objective for r in seen] == pytest.approx([r.objective for r in ddc.solve(fair_shares()).history[3:]])


def test_only_a_store_with_cones_has_the_second_version(tmp_path):
    for version, cones in ((1, None), (2, DISC)):
        Problem.from_blocks([Block(Linear([1.0, 1.0]), cones=cones)], store=tmp_path / "p", overwrite=True)
        header = json.loads((tmp_path / "p" / "zarr.json").read_text())["attributes"]["daskdecomp"]
        assert header["format_version"] == version


def test_state_that_is_spilled_gives_the_same_steps(monkeypatch):
    from daskdecomp.engine import workspace

    expected = ddc.solve(problem := fair_shares())
    monkeypatch.setattr(workspace, "_USABLE", 0)
    monkeypatch.setattr(workspace, "_ALWAYS_RESIDENT", 0)
    assert ddc.solve(problem).objective == pytest.approx(expected.objective, rel=1e-12)


@pytest.mark.slow
def test_a_cluster(cluster_client, tmp_path):
    problem = fair_shares(store=tmp_path / "p")
    check_shares(problem, ddc.solve(problem, client=cluster_client))


def test_a_block_of_dask_arrays_keeps_its_cones():
    block = Block(Linear(da.from_array(np.array([-3.0, -4.0]))), cones=DISC)
    assert ddc.solve(Problem.from_blocks([block])).objective == pytest.approx(-5, rel=1e-5)


def test_a_large_block_is_cut_between_its_cones(monkeypatch):
    """A chain of points in unit discs, each at most 1 beyond the last."""
    from daskdecomp.run import subdividing
    from daskdecomp.structure.subdividing import Need

    k = 200
    steps = sp.eye_array(2 * k - 2, 2 * k) - sp.eye_array(2 * k - 2, 2 * k, k=2)
    discs = SecondOrderCone(3, of=sp.kron(sp.eye_array(k), DISC.of), shift=np.tile(DISC.shift, k))
    problem = Problem.from_blocks([Block(Linear(np.cos(np.arange(2 * k))), None, None, (steps, None, 1), cones=discs)])
    whole = ddc.solve(problem, tol=1e-8)
    monkeypatch.setattr(subdividing, "needs", lambda *_: {0: Need(4, True)})
    cut = ddc.solve(problem, tol=1e-8)
    assert next(iter(problem._analyses.subdivisions.values())) and ddc.verify(problem, cut)
    assert cut.objective == pytest.approx(whole.objective, rel=1e-7)


def test_a_warm_start_after_an_update():
    earlier = ddc.solve(problem := fair_shares())
    warm = ddc.solve(changed := problem.updated(upper={0: 30.3}), warm_start=earlier)
    check_shares(changed, warm, 30.3)
    assert warm.iterations < ddc.solve(changed).iterations


def test_an_update_moves_a_cone_but_cannot_bound_it():
    problem = Problem.from_blocks([Block(Linear([-3.0, -4.0]), cones=DISC)])
    assert ddc.solve(problem.updated(lower={0: -2})).objective == pytest.approx(-10, rel=1e-5)
    for change in ({"upper": {1: 0.5}}, {"lower": {1: -np.inf}}):
        with pytest.raises(ddc.InputError, match="row 1 is an entry of a cone"):
            problem.updated(**change)


def altered(result, name, change):
    vector = result._vectors[name].read().copy()
    change(vector)
    return ddc.Result({**result._vectors, name: Vector.of(vector)}, result._values)


def test_verify_sees_a_point_or_a_dual_outside_its_cone():
    """Without an objective, and with duals that cancel, nothing else is wrong with either."""
    problem = Problem.from_blocks([Block(cones=[DISC, SecondOrderCone(of=-DISC.of, shift=DISC.shift)])])
    result = ddc.solve(problem)
    assert ddc.verify(problem, result)
    assert "primal" in ddc.verify(problem, altered(result, "x", lambda x: x.fill(0.71))).failures[-1]
    wrong = altered(result, "row_duals", lambda y: y.put([1, 4], 1.0))
    assert any("dual residual" in failure for failure in ddc.verify(problem, wrong).failures)


def test_certificates_name_the_cone_and_are_checked_against_it():
    problem = Problem.from_blocks([Block(constraints=([[1, 1]], 1.5, None), cones=DISC)])
    result = ddc.solve(problem)
    assert result.conflict == ["row 0 >= 1.5", "row 1 begins a SecondOrderCone of size 3"]
    assert ddc.verify(problem, result) and not ddc.verify(
        problem, altered(result, "certificate", lambda y: y.put(1, 0.1))
    )
    problem = Problem.from_blocks([Block(Linear([1.0, -2.0]), cones=SecondOrderCone())])
    result = ddc.solve(problem)
    assert result.status == "unbounded" and ddc.verify(problem, result)
    assert not ddc.verify(problem, altered(result, "certificate", lambda d: d.put(0, 0.5)))


@pytest.mark.parametrize("method", list(METHODS)[1:])
def test_the_other_methods_refuse_cones_by_name(method):
    with pytest.raises(ddc.InputError, match="takes no cones, but there is SecondOrderCone; use method='interior"):
        ddc.solve(Problem.from_blocks([Block(cones=DISC)]), method)


@pytest.mark.parametrize(
    ("cones", "message"),
    [
        (SecondOrderCone(3), "SecondOrderCone: there are 4 entries, but size 3 does not divide that"),
        (SecondOrderCone([1.5, 2.5]), "SecondOrderCone: size must be a positive whole number"),
        (SecondOrderCone(of=np.ones((2, 3))), r"SecondOrderCone: of has shape \(2, 3\), expected 4 columns"),
        (SecondOrderCone(shift=[0, 0, np.nan, 0]), r"SecondOrderCone: shift\[2\] is NaN"),
        (SecondOrderCone(shared=np.ones((4, 1))), "SecondOrderCone: shared is given, but there are no shared"),
        (ExponentialCone(), "ExponentialCone: there are 4 entries"),
        (PowerCone(1, of=np.ones((3, 4))), r"PowerCone: alpha\[0\] is 1; it must lie strictly between"),
        (ddc.GroupL2(1, 2), "cones takes SecondOrderCone, ExponentialCone, PowerCone; found GroupL2"),
    ],
)
def test_a_faulty_cone_is_refused(cones, message):
    with pytest.raises(ddc.InputError, match=f"block 0: {message}"):
        Problem.from_blocks([Block(Linear(np.ones(4)), cones=cones)])
