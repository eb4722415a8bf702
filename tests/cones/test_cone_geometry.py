"""Each cone's barrier against differences of its definition, and the scalings against their secant equations."""

import numpy as np
import pytest
import scipy.sparse as sp

from daskdecomp.kernels import cones
from daskdecomp.kernels.cones.batch import Batch
from daskdecomp.model.cones import consecutive
from daskdecomp.verification import cones as checks

ALPHA = 0.3
BARRIERS = [
    lambda p: -np.log(p[0] ** 2 - p[1] ** 2 - p[2] ** 2),
    lambda p: -np.log(p[1] * np.log(p[2] / p[1]) - p[0]) - np.log(p[1] * p[2]),
    lambda p: -np.log(p[0] ** 0.6 * p[1] ** 1.4 - p[2] ** 2) - 0.7 * np.log(p[0]) - 0.3 * np.log(p[1]),
]
kinds = pytest.mark.parametrize("kind", range(3))


def setting(kind):
    geometry, barrier = cones.KINDS[kind]
    batch = Batch(np.array([0, 3 + barrier.SPARE], np.int32), np.array([ALPHA * (kind == 2)]))

    def padded(p):
        return np.r_[p, np.zeros(barrier.SPARE)]

    def shadow(s):
        barrier.shadow(batch, padded(s), out := padded(np.zeros(3)))
        return out[:3]

    return geometry.centre(batch)[:3], barrier, batch, padded, shadow


def jacobian(function, p, h=1e-5):
    return np.array([(function(p + h * step) - function(p - h * step)) / (2 * h) for step in np.eye(3)])


@kinds
def test_the_shadow_is_minus_the_gradient_and_the_centre_is_its_own(kind):
    e, _, _, _, shadow = setting(kind)
    np.testing.assert_allclose(shadow(e), e, atol=1e-9)
    for s in e + np.random.default_rng(0).uniform(-0.3, 0.3, (5, 3)):
        np.testing.assert_allclose(shadow(s), -jacobian(BARRIERS[kind], s), atol=1e-6)


@kinds
@pytest.mark.parametrize("offset", [0, 1e-5, 0.3])
def test_the_scaling_maps_z_to_s_and_shadow_to_shadow(kind, offset):
    (e, barrier, batch, padded, shadow), rng = setting(kind), np.random.default_rng(1)
    s = e + rng.uniform(-0.3, 0.3, 3)
    z = 0.01 * shadow(image := s + offset * rng.uniform(-0.5, 0.5, 3))
    pattern, d = sp.csr_array((np.ones(9), barrier.pattern(batch))), padded(np.zeros(3))
    barrier.scale(batch, padded(s), padded(z), pattern.data, d)
    W = pattern.toarray() * d @ pattern.toarray().T
    W = W[:3, :3] - W[:3, 3:] @ np.linalg.solve(W[3:, 3:], W[3:, :3])  # the spare entry is held at 0
    np.testing.assert_allclose(W @ z, s, atol=1e-12)
    np.testing.assert_allclose(0.01 * W @ shadow(s), image, atol=1e-4 if offset == 1e-5 else 1e-9)


@kinds
def test_on_the_central_path_the_corrector_is_half_the_third_derivative(kind):
    (e, barrier, batch, padded, shadow), rng = setting(kind), np.random.default_rng(2)
    s, (ds, dz), out = e + rng.uniform(-0.3, 0.3, 3), rng.normal(size=(2, 3)), padded(np.zeros(3))
    barrier.correct(batch, tuple(map(padded, (s, shadow(s), ds, dz))), 0.0, 0.0, out, np.empty(16))
    bend = (jacobian(shadow, s + 1e-4 * ds) - jacobian(shadow, s - 1e-4 * ds)) / 2e-4
    np.testing.assert_allclose(out[:3], bend @ np.linalg.solve(-jacobian(shadow, s), dz) / 2, rtol=1e-3, atol=1e-5)


@kinds
def test_repairs_end_in_cones_that_are_dual_and_verify_finds_the_same(kind):
    rng, table = np.random.default_rng(3), consecutive(kind, np.full(300, 3), ALPHA * (kind == 2))
    p, weights = rng.normal(size=900) * (rng.random(900) < 0.8), rng.uniform(0.1, 10, 900)
    s, z = (p + cones.repair(table, p, weights, dual) for dual in (False, True))
    assert (s.reshape(-1, 3) @ z.reshape(-1, 3).T).min() > -1e-9 and 20 < (s == p).reshape(-1, 3).all(
        axis=1
    ).sum() < 150
    assert cones.excess(table, s, weights) < 1e-12 and cones.excess(table, z, weights, dual=True) < 1e-12
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(
            [p + checks.moves(table, p, weights), p + checks.dual_moves(table, p, weights)], [s, z], atol=1e-12
        )
