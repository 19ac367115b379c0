import math

import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st

from nmr_array.backends.arrays import quiet_floats, to_numpy
from nmr_array.backends.devices import backend_of
from nmr_array.linalg.cg import conjugate_gradients
from nmr_array.linalg.minres import Ending


def symmetric(eigenvalues, seed=0):
    rng = np.random.default_rng(seed)
    basis, _ = np.linalg.qr(rng.standard_normal((len(eigenvalues),) * 2))
    return (basis * eigenvalues) @ basis.T, rng.standard_normal(len(eigenvalues))


def run(A, g, rtol=1e-10, max_iter=math.inf, radius=math.inf, place=np.asarray):
    A, g = place(A), place(g)
    backend = backend_of(g)

    def operator(v, out):
        out[...] = A @ v

    with quiet_floats():
        found = conjugate_gradients(backend, operator, g, backend.norm(g), rtol, max_iter, radius)
    return found._replace(p=to_numpy(found.p))


def textbook_steihaug(A, g, rtol, radius):
    p, r, d = np.zeros_like(g), g, -g
    while np.linalg.norm(r) > rtol * np.linalg.norm(g):
        curvature = d @ A @ d
        size = r @ r / curvature
        if curvature <= 0 or np.linalg.norm(p + size * d) >= radius:
            return p + np.roots([d @ d, 2 * p @ d, p @ p - radius**2]).max() * d
        p, previous, r = p + size * d, r, r + size * A @ d
        d = -r + (r @ r) / (previous @ previous) * d
    return p


def test_solves_a_definite_system(place):
    A, g = symmetric(np.linspace(1, 20, 12))
    found = run(A, g, place=place)
    assert found.ending is Ending.RESIDUAL
    np.testing.assert_allclose(found.p, np.linalg.solve(A, -g), atol=1e-9)


@pytest.mark.parametrize("iterations", [1, 2, 7])
def test_iterates_are_those_of_scipy(iterations):
    A, g = symmetric(np.linspace(1, 100, 30))
    found = run(A, g, max_iter=iterations)
    assert (found.ending, found.products) == (Ending.MAX_ITER, iterations)
    expected, _ = scipy.sparse.linalg.cg(A, -g, rtol=0, maxiter=iterations)
    np.testing.assert_allclose(found.p, expected, atol=1e-12)


def test_stops_at_the_first_iterate_within_the_tolerance():
    A, g = symmetric(np.geomspace(1, 1e3, 60))
    found = run(A, g, rtol=0.01)
    before = run(A, g, max_iter=found.products - 1)
    residuals = [np.linalg.norm(A @ step.p + g) / np.linalg.norm(g) for step in (found, before)]
    assert residuals[0] <= 0.01 < residuals[1]


@given(st.integers(0, 1000), st.floats(-3, 2), st.floats(0.01, 30))
def test_steihaug_against_the_textbook(seed, lowest, radius):
    A, g = symmetric(np.linspace(lowest, 10, 9) + 0.0123, seed)
    found = run(A, g, rtol=1e-3, radius=radius)
    np.testing.assert_allclose(found.p, textbook_steihaug(A, g, 1e-3, radius), atol=1e-7 * radius)
    assert found.decrease == pytest.approx(-(g @ found.p + found.p @ A @ found.p / 2), rel=1e-8)


def test_without_a_radius_negative_curvature_leaves_the_iterate_before():
    A, g = np.diag([4.0, 3.0, -1.0]), np.array([1.0, 1.0, 0.1])
    found = run(A, g)
    assert found.ending is Ending.CURVATURE
    assert found.products > 1
    np.testing.assert_array_equal(found.p, run(A, g, max_iter=found.products - 1).p)


@pytest.mark.parametrize(("curvature", "expected"), [(-2.0, [-1.5, -2.0]), (0.0, [-0.6, -0.8])])
def test_curvature_at_once_gives_a_step_along_the_gradient(curvature, expected):
    found = run(curvature * np.eye(2), np.array([3.0, 4.0]))
    assert found.ending is Ending.CURVATURE
    np.testing.assert_allclose(found.p, expected)


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [(np.float32, 1e-25), (np.float32, 1e25), (np.float64, 1e-200), (np.float64, 1e200)],
)
def test_any_scale(place, dtype, scale):
    A, g = symmetric(np.linspace(1, 5, 6))
    found = run((scale * A).astype(dtype), (scale * g).astype(dtype), rtol=1e-6, place=place)
    assert found.p.dtype == dtype
    np.testing.assert_allclose(found.p, np.linalg.solve(A, -g), atol=1e-5)


def test_a_product_that_is_not_finite_ends_the_run():
    assert run(np.full((2, 2), np.nan), np.ones(2)).ending is Ending.NON_FINITE
