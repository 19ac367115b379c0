import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.special import expit

import nmr_array as nmr
from nmr_array.backends.arrays import to_numpy

PENALTY = 0.7


def instance(dtype=np.float64):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((35, 6)) * (rng.random((35, 6)) < 0.5)
    X[3], X[:, 2] = 0, 0
    x, v = rng.standard_normal((2, 6)).astype(dtype)
    return X.astype(dtype), rng.integers(2, size=35), x, v


def by_definition(X, y, x, v):
    """Value, gradient and both products. Complex steps differentiate to rounding."""
    X, x, v = (a.astype(np.float64) for a in (X, x, v))

    def gradient(x, data=1.0):
        fit = 1 / (1 + np.exp(-X @ x))
        return 2 * data * ((fit - y) * fit * (1 - fit)) @ X + 2 * PENALTY * x / (1 + x**2) ** 2

    def value(x):
        return np.sum((y - 1 / (1 + np.exp(-X @ x))) ** 2) + PENALTY * np.sum(x**2 / (1 + x**2))

    grad = np.array([value(x + 1e-30j * unit).imag * 1e30 for unit in np.eye(len(x))])
    jacobian = X * (expit(X @ x) * expit(-X @ x))[:, None]
    product, penalty_product = (gradient(x + 1e-30j * v, data).imag * 1e30 for data in (1.0, 0.0))
    return value(x), grad, product, 2 * jacobian.T @ jacobian @ v + penalty_product


def assert_matches(point, v, expected, dtype):
    tolerance = 100 * float(np.finfo(dtype).eps)
    assert point.value == pytest.approx(expected[0], rel=tolerance)
    found = map(to_numpy, (point.grad, point.hessp(v), point.gauss_newton(v)))
    for ours, vector in zip(found, expected[1:], strict=True):
        assert ours.dtype == dtype
        np.testing.assert_allclose(ours, vector, rtol=0, atol=tolerance * np.abs(vector).max())


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_dense(place, dtype):
    X, y, x, v = instance(dtype)
    problem = nmr.SigmoidLeastSquares(place(X), place(y), penalty=PENALTY)
    assert_matches(problem.at(place(x)), place(v), by_definition(X, y, x, v), dtype)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("device", ["cpu", "cuda"])
@pytest.mark.parametrize("kernels", [True, False])
def test_sparse(dtype, device, kernels):
    X, y, x, v = instance(dtype)
    problem = nmr.SigmoidLeastSquares(scipy.sparse.csc_array(X), y, penalty=PENALTY)
    point = problem.to(device, kernels=kernels).at(x)
    assert_matches(point, v, by_definition(X, y, x, v), dtype)


@pytest.mark.parametrize(("dtype", "size"), [(np.float64, 1e200), (np.float32, 1e25)])
def test_a_huge_x_gives_the_limit(place, dtype, size):
    X, x = np.array([[1, 0], [0, 1], [-1, 0]], dtype), np.array([size, -size], dtype)
    point = nmr.SigmoidLeastSquares(place(X), [1, 1, 0]).at(place(x))
    assert point.value == 1 + 2
    for vector in (point.grad, point.hessp(place(np.ones(2, dtype)))):
        np.testing.assert_array_equal(to_numpy(vector), 0)


def test_a_tiny_residual_does_not_cancel(place):
    problem = nmr.SigmoidLeastSquares(place([[1.0]]), [True], penalty=0)
    point = problem.at(place([50.0]))
    np.testing.assert_allclose(point.value, np.exp(-100), rtol=1e-13)
    np.testing.assert_allclose(to_numpy(point.grad), -2 * np.exp(-100), rtol=1e-13)


def test_the_fit_from_zeros_is_scipys():
    X, y, _, v = instance()
    problem = nmr.SigmoidLeastSquares(X, y, penalty=PENALTY)
    np.testing.assert_array_equal(problem.start(), np.zeros(6))
    expected = scipy.optimize.minimize(
        lambda x: by_definition(X, y, x, v)[:2], np.zeros(6), jac=True, tol=1e-9
    )
    np.testing.assert_allclose(nmr.solve(problem).x, expected.x, atol=1e-6)


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        ([1, -1, 1], r"0 or 1, but y\[1\] is -1"),
        ([0, 1, 0.5], r"y\[2\] is 0.5"),
        ([0, np.nan, 1], r"y\[1\] is nan"),
        (["0", "1", "0"], r"y\[0\] is '0'"),
        ([0, None, 1], r"y\[1\] is None"),
        ([0, 1], "X has 3 rows but y has 2"),
        ([[0], [1], [1]], "y must have 1 dimension"),
    ],
)
def test_bad_labels_are_named(labels, words):
    with pytest.raises(ValueError, match=words):
        nmr.SigmoidLeastSquares(np.eye(3), labels)


def test_other_bad_input_is_named():
    with pytest.raises(ValueError, match="penalty"):
        nmr.SigmoidLeastSquares(np.eye(2), [0, 1], penalty=-1)
    with pytest.raises(ValueError, match="X contains NaN"):
        nmr.SigmoidLeastSquares([[np.nan]], [0])
    with pytest.raises(ValueError, match="no columns"):
        nmr.SigmoidLeastSquares(np.ones((2, 0)), [0, 1])
    with pytest.raises(ValueError, match="no rows"):
        nmr.solve(nmr.SigmoidLeastSquares(np.ones((0, 2)), []))
