import cvxpy as cp
import numpy as np
import pytest
from cvxpy_models import MODELS, UNIQUE, duals, norm_of_totals, one_norm_over_all_blocks

from daskdecomp.interop import CvxpySolver
from daskdecomp.structure import conic_cut, detection

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def compare(build, size):
    ours, theirs = (build(np.random.default_rng(0), size) for _ in range(2))
    ours.solve(solver=CvxpySolver(), tol=1e-8)
    theirs.solve(solver=cp.CLARABEL)
    assert (ours.status, ours.value) == (theirs.status, pytest.approx(theirs.value, rel=1e-6, abs=1e-6))
    if build in UNIQUE:
        np.testing.assert_allclose(duals(ours), duals(theirs), atol=1e-3 * (1 + np.abs(duals(theirs)).max()))
    if ours.status == "optimal":
        assert max((np.max(rule.violation()) for rule in ours.constraints), default=0) < 1e-5
    return ours.solver_stats.extra_stats


@pytest.mark.parametrize("build", MODELS)
def test_status_value_and_duals_match_clarabel(build):
    compare(build, 6)


@pytest.mark.parametrize(("build", "shared"), [(one_norm_over_all_blocks, 1), (norm_of_totals, 0)])
def test_a_cone_over_all_blocks_leaves_them_apart(build, shared, monkeypatch):
    """There are 300 blocks, and the cone holds all of their 1,800 variables."""
    monkeypatch.setattr(detection, "_FEW_ENTRIES", np.inf)
    monkeypatch.setattr(conic_cut, "_MERGED_COLUMNS", 60)
    result = compare(build, 30)
    assert 0 < result.prices.size < 300 / 10 and result.shared.size == shared


def test_a_far_optimum_is_not_taken_for_a_ray():
    """The optimum is at x = 2.5e11. The direction (1e-5, 1) gains, and leaves the cone by only 1e-10."""
    model = cp.Problem(cp.Maximize(cp.sqrt(x := cp.Variable()) - 1e-6 * x))
    data, chain, _ = model.get_problem_data(CvxpySolver())
    result = chain.solve_via_data(model, data, solver_opts={"max_iter": 60})[0].result
    assert result.status != "unbounded"


def test_a_changed_parameter_moves_the_cone():
    x, radius, centre, solver = cp.Variable(50), cp.Parameter(nonneg=True), cp.Parameter(50), CvxpySolver(tol=1e-8)
    model = cp.Problem(cp.Maximize(cp.sum(x)), [cp.norm(x - centre) <= radius])
    for radius.value, centre.value in ((1.0, np.zeros(50)), (1.1, np.full(50, 0.1)), (30.0, np.arange(50.0))):
        assert model.solve(solver=solver) == pytest.approx(centre.value.sum() + radius.value * 50**0.5)
        assert model.constraints[0].dual_value == pytest.approx(50**0.5, rel=1e-5)
