"""The default method on functions that mislead other minimisers."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess_prod

import nmr_array as nmr
from nmr_array import Objective, Status
from nmr_array.methods import NewtonMRNonconvex


@pytest.fixture(params=[True, False], ids=["products", "differences"])
def make(request):
    """An objective with its products, or with gradients alone."""
    return lambda fun, grad, hessp: Objective(
        fun, grad=grad, hessp=hessp if request.param else None
    )


def separable(fun, slope, curvature):
    return lambda x: np.sum(fun(x)), slope, lambda x, v: curvature(x) * v


def double_well(scale=1.0, offset=0.0):
    """x² + (y² − 1)², with a saddle at 0."""
    return (
        lambda x: offset + scale * (x[0] ** 2 + (x[1] ** 2 - 1) ** 2),
        lambda x: scale * np.array([2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)]),
        lambda x, v: scale * np.array([2, 12 * x[1] ** 2 - 4]) * v,
    )


def cosh(offset=0.0):
    return (
        lambda x: offset + np.sum(np.cosh(x - 1)),
        lambda x: np.sinh(x - 1),
        lambda x, v: np.cosh(x - 1) * v,
    )


def bowl(scale, centre=1.0):
    return separable(
        lambda x: scale * (x - centre) ** 2, lambda x: 2 * scale * (x - centre), lambda x: 2 * scale
    )


ROSENBROCK = (rosen, rosen_der, rosen_hess_prod)


def assert_reaches(result, expected, atol=1e-7):
    assert result.success, result.message
    assert result.status is Status.CONVERGED
    np.testing.assert_allclose(result.x, expected, rtol=0, atol=atol)


# Saddles and maxima


@pytest.mark.parametrize("x0", [(1, 0), (0, 0)])
@pytest.mark.parametrize("scale", [1e-100, 1.0, 1e100])
@pytest.mark.parametrize("given_tolerance", [False, True])
def test_a_saddle_is_left_at_any_scale(make, x0, scale, given_tolerance):
    gtol = 1e-8 * scale if given_tolerance else None
    result = nmr.solve(make(*double_well(scale)), x0, gtol=gtol)
    assert result.method == "newton-mr-nonconvex"
    assert_reaches(result, [0, math.copysign(1, result.x[1])])


def test_the_published_method_does_stop_at_that_saddle(make):
    assert_reaches(nmr.solve(make(*double_well()), (1, 0), method="newton-mr"), [0, 0])


def test_a_saddle_is_left_though_f_cannot_show_it(make):
    result = nmr.solve(make(*double_well(offset=1e20)), (0, 0))
    assert_reaches(result, [0, math.copysign(1, result.x[1])])


def test_a_saddle_is_left_in_float32(make):
    result = nmr.solve(make(*double_well()), np.array([1, 0], np.float32))
    assert result.x.dtype == np.float32
    assert_reaches(result, [0, math.copysign(1, result.x[1])], atol=1e-3)


@pytest.mark.parametrize("size", [1, 30, 2000])
def test_one_weak_negative_direction_among_many_is_found(size):
    curvatures = np.geomspace(1, 100, size)
    curvatures[0] = -0.01
    functions = separable(
        lambda x: curvatures * x**2 / 2 + x**4 / 4,
        lambda x: curvatures * x + x**3,
        lambda x: curvatures + 3 * x**2,
    )
    result = nmr.solve(Objective(functions[0], grad=functions[1], hessp=functions[2]), [0] * size)
    assert result.success
    assert abs(result.x[0]) == pytest.approx(0.1)


def test_a_stationary_point_with_no_curvature_is_left():
    fun, grad, hessp = separable(
        lambda x: x**4 + x**3, lambda x: 4 * x**3 + 3 * x**2, lambda x: 12 * x**2 + 6 * x
    )
    assert_reaches(nmr.solve(Objective(fun, grad=grad, hessp=hessp), [0]), [-0.75])


def test_a_ring_of_minima_is_not_taken_for_a_saddle(make):
    ring = make(
        lambda x: (x @ x - 1) ** 2,
        lambda x: 4 * (x @ x - 1) * x,
        lambda x, v: 4 * (x @ x - 1) * v + 8 * (x @ v) * x,
    )
    # Just inside the ring, the curvature along it is negative.
    result = nmr.solve(ring, [1 - 1e-7, 0, 0], gtol=1e-5)
    assert (result.success, result.nit) == (True, 0)


@pytest.mark.parametrize("budget", [{"max_iter": 0}, {"max_oracle_calls": 3}])
def test_a_budget_that_ends_at_a_saddle_is_no_success(make, budget):
    result = nmr.solve(make(*double_well()), (0, 0), **budget)
    assert result.status is Status(*budget)
    assert not result.success


def test_the_probe_is_seeded_and_leaves_the_global_generator_alone(make):
    problem, state = make(*double_well()), np.random.get_state()[1].copy()
    ends = [
        [nmr.solve(problem, (0, 0), method=NewtonMRNonconvex(seed=seed)).x[1] for seed in range(8)]
        for _ in range(2)
    ]
    assert ends[0] == ends[1]
    assert set(np.sign(ends[0])) == {-1, 1}
    assert np.array_equal(np.random.get_state()[1], state)


def test_a_convex_problem_is_not_probed():
    fun, grad, hessp = bowl(1.0)
    problem = Objective(fun, grad=grad, hessp=hessp)
    assert nmr.solve(problem, np.ones(3)).nhev > 0
    problem.convex = True
    assert nmr.solve(problem, np.ones(3), method="newton-mr-nonconvex").nhev == 0


# Hard starts and scales


def test_no_curvature_at_the_start(make):
    functions = separable(lambda x: x**4 / 4 - x, lambda x: x**3 - 1, lambda x: 3 * x**2)
    assert_reaches(nmr.solve(make(*functions), [0]), [1])


@pytest.mark.parametrize("offset", [1e12, 1e20, -2.0])
@pytest.mark.parametrize("gtol", [None, 1e-13])
def test_f_is_flat_in_floating_point(make, offset, gtol):
    assert_reaches(nmr.solve(make(*cosh(offset)), (0, 3), gtol=gtol), [1, 1])


@pytest.mark.parametrize("x0", [50, 700, -300])
def test_a_huge_first_gradient(make, x0):
    assert_reaches(nmr.solve(make(*cosh()), [x0]), [1])


@pytest.mark.parametrize("scale", [1e-200, 1e-6, 1e6, 1e200])
def test_any_scale_of_f(make, scale):
    assert_reaches(nmr.solve(make(*bowl(scale)), np.zeros(5)), np.ones(5))


@pytest.mark.parametrize("centre", [1e-12, 1e12])
def test_any_scale_of_x(centre):
    fun, grad, hessp = bowl(1.0, centre)
    result = nmr.solve(Objective(fun, grad=grad, hessp=hessp), np.zeros(3))
    assert_reaches(result, np.full(3, centre), atol=1e-8 * centre)
    assert result.nit < 8


@pytest.mark.parametrize("x0", [3, 1000, 1e-6])
def test_a_step_outside_the_domain_is_taken_back(make, x0):
    functions = separable(lambda x: x - np.log(x), lambda x: 1 - 1 / x, lambda x: 1 / x**2)
    assert_reaches(nmr.solve(make(*functions), [x0]), [1])


def test_a_step_to_where_only_the_gradient_is_nan_is_taken_back():
    seen = []

    def grad(x):
        seen.append(x[0])
        return np.where(x > 1.5, np.nan, (x - 1) / np.sqrt(1 + (x - 1) ** 2))

    result = nmr.solve(Objective(lambda x: np.sqrt(1 + (x - 1) ** 2), grad=grad), [-2.0])
    assert max(seen) > 1.5
    assert_reaches(result, [1])


def test_variables_in_very_different_units(make):
    units = np.geomspace(1e-6, 1e6, 6)
    problem = make(
        lambda x: rosen(x / units),
        lambda x: rosen_der(x / units) / units,
        lambda x, v: rosen_hess_prod(x / units, v / units) / units,
    )
    result = nmr.solve(problem, 0.5 * units)
    assert result.success
    np.testing.assert_allclose(result.x, units, rtol=1e-6)
    assert result.nit < 50


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rosenbrock(make, dtype):
    result = nmr.solve(make(*ROSENBROCK), np.array([-1.2, 1], dtype))
    assert_reaches(result, [1, 1], atol=1e-3 if dtype is np.float32 else 1e-7)
    assert np.all(np.diff(result.history.fun) <= 1e-9)


def test_fewer_calls_than_scipys_trust_region_in_a_curved_valley():
    x0 = np.tile([-1.2, 1], 5)
    ours = nmr.solve(Objective(rosen, grad=rosen_der, hessp=rosen_hess_prod), x0, gtol=1e-6)
    theirs = minimize(rosen, x0, jac=rosen_der, hessp=rosen_hess_prod, method="trust-ncg", tol=1e-6)
    assert ours.success
    assert ours.oracle_calls < theirs.nfev + theirs.njev + 2 * theirs.nhev


# Endings other than success


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
def test_f_is_not_finite_anywhere(make, value):
    result = nmr.solve(make(lambda x: value, np.zeros_like, lambda x, v: v), [1, 2])
    assert (result.status, result.success) == (Status.NON_FINITE, False)


def test_a_product_that_is_nan():
    result = nmr.solve(Objective(rosen, grad=rosen_der, hessp=lambda x, v: v * np.nan), [0, 0])
    assert result.status is Status.NON_FINITE
    assert "check_derivatives" in result.message


UNBOUNDED = {
    "cap": bowl(-1.0, 0.0),
    "plane": separable(lambda x: 1e-6 * x, lambda x: 1e-6 + 0 * x, np.zeros_like),
    "cliff": separable(lambda x: -np.exp(x), lambda x: -np.exp(x), lambda x: -np.exp(x)),
    "gutter": (
        lambda x: (x[0] - 0.3 * x[1]) ** 2 - x[1],
        lambda x: 2 * (x[0] - 0.3 * x[1]) * np.array([1, -0.3]) - np.array([0, 1]),
        lambda x, v: 2 * (v[0] - 0.3 * v[1]) * np.array([1, -0.3]),
    ),
}


@pytest.mark.parametrize("name", UNBOUNDED)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("gtol", [None, 1e-8])
def test_an_unbounded_function_is_named_promptly(make, name, dtype, gtol):
    result = nmr.solve(make(*UNBOUNDED[name]), np.ones(2, dtype), gtol=gtol)
    assert (result.status, result.success) == (Status.UNBOUNDED, False), result.message
    assert np.isfinite(result.x).all()
    assert result.oracle_calls < 1000


WRONG_PRODUCTS = {
    "zero": lambda x, v: 0 * v,
    "negated": lambda x, v: -rosen_hess_prod(x, v),
    "huge": lambda x, v: 1e12 * rosen_hess_prod(x, v),
    "tiny": lambda x, v: 1e-12 * rosen_hess_prod(x, v),
    "unsymmetric": lambda x, v: rosen_hess_prod(x, v) + 500 * np.array([v[1], -v[0]]),
    "not linear": lambda x, v: np.abs(v) + 1,
}


@pytest.mark.parametrize("name", WRONG_PRODUCTS)
def test_a_wrong_product_gives_a_bounded_run_and_no_false_success(name):
    problem = Objective(rosen, grad=rosen_der, hessp=WRONG_PRODUCTS[name])
    result = nmr.solve(problem, [-1.2, 1], max_iter=300)
    assert result.oracle_calls < 50_000
    assert result.fun < rosen([-1.2, 1])
    if result.success:
        assert np.linalg.norm(rosen_der(result.x)) < 1e-5
    else:
        assert "check_derivatives" in result.message


def test_a_gradient_of_the_wrong_sign_stalls():
    result = nmr.solve(Objective(rosen, grad=lambda x: -rosen_der(x)), [-1.2, 1])
    assert result.status is Status.STALLED
    assert "check_derivatives" in result.message


def test_a_tolerance_below_rounding_is_no_success(make):
    functions = separable(
        lambda x: x**3 / 3 - 2 * x, lambda x: x**2 - 2, lambda x: 2 * x
    )  # no float squares to 2
    result = nmr.solve(make(*functions), [1], gtol=1e-20)
    assert result.status is Status.STALLED
    assert result.x[0] == pytest.approx(math.sqrt(2), rel=1e-14)


# Any start


@settings(max_examples=40)
@given(st.integers(0, 2**32 - 1), st.integers(1, 12), st.booleans())
def test_success_means_a_small_gradient_and_no_negative_eigenvalue(seed, size, from_saddle):
    random = np.random.default_rng(seed)
    half = random.standard_normal((size, size))
    matrix = half + half.T
    problem = Objective(
        lambda x: x @ matrix @ x / 2 + np.sum(x**4) / 4,
        grad=lambda x: matrix @ x + x**3,
        hess=lambda x: matrix + np.diag(3 * x**2),
    )
    x0 = np.zeros(size) if from_saddle else 10 * random.standard_normal(size)
    result = nmr.solve(problem, x0, gtol=1e-9)
    assert result.success
    assert np.linalg.norm(matrix @ result.x + result.x**3) <= 1e-9
    assert np.linalg.eigvalsh(matrix + np.diag(3 * result.x**2))[0] > -1e-6


@pytest.mark.parametrize(
    ("setting", "error"),
    [
        ({"inner_rtol": 1.0}, ValueError),
        ({"max_inner": 0}, ValueError),
        ({"seed": -1}, ValueError),
        ({"seed": None}, TypeError),
    ],
)
def test_bad_settings_are_named(setting, error):
    with pytest.raises(error, match=next(iter(setting))):
        NewtonMRNonconvex(**setting)
