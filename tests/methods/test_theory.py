"""The paper's guarantees for Newton-MR, checked from outside with dense derivatives."""

from types import SimpleNamespace

import numpy as np
import pytest

import nmr_array as nmr
from nmr_array.datasets import make_gmm
from nmr_array.methods import NewtonMR

ARMIJO = 1e-4


class Fraction:
    """The appendix's a·x₁²/(b − x₂). H has rank 1, and g is outside its range: ν = 8/9."""

    nu = 8 / 9

    def at(self, x, a=100.0, b=1.0):
        gap = b - x[1]
        ratio = x[0] / gap
        image = np.array([1.0, ratio])
        return SimpleNamespace(
            value=a * x[0] * ratio,
            grad=a * np.array([2 * ratio, ratio**2]),
            hessp=lambda v: 2 * a / gap * (image @ v) * image,
        )


class Valley:
    """½‖r‖² for r = (sinh t₂ − sin t₁, sinh t₃ − t₄²) and t = A·x, where A is 4 × 6.

    r's Jacobian has full row rank, so every stationary point is a global minimum: f is invex. Its
    valley is curved, so it is not convex; and A makes H singular everywhere.
    """

    def __init__(self):
        self.rows = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 4)))[0].T

    def at(self, x):
        t = self.rows @ x
        r = np.array([np.sinh(t[1]) - np.sin(t[0]), np.sinh(t[2]) - t[3] ** 2])
        slopes = [[-np.cos(t[0]), np.cosh(t[1]), 0, 0], [0, 0, np.cosh(t[2]), -2 * t[3]]]
        jacobian = slopes @ self.rows
        bend = r.repeat(2) * [np.sin(t[0]), np.sinh(t[1]), np.sinh(t[2]), -2]
        matrix = jacobian.T @ jacobian + (self.rows.T * bend) @ self.rows
        return SimpleNamespace(value=r @ r / 2, grad=r @ jacobian, hessp=matrix.__matmul__)


def hessian(problem, x):
    point = problem.at(x)
    return np.array([point.hessp(unit) for unit in np.eye(len(x))])


def trajectory(problem, x0, method, **options):
    seen = [np.asarray(x0, dtype=float)]
    result = nmr.solve(
        problem, x0, method=method, callback=lambda state: seen.append(state.x), **options
    )
    return result, seen


def examples():
    rng = np.random.default_rng(1)
    X, y = rng.standard_normal((25, 6)), rng.integers(2, size=25)
    return {
        "softmax": (nmr.Softmax(X, rng.integers(3, size=25)), 3 * rng.standard_normal(12)),
        "least squares": (nmr.SigmoidLeastSquares(X, y), rng.standard_normal(6)),
        "mixture": (make_gmm(60, 3)[0], rng.standard_normal(7)),
        "fraction": (Fraction(), np.array([1.0, -1.0])),
        "invex": (Valley(), rng.standard_normal(6)),
    }


@pytest.mark.parametrize("name", examples())
@pytest.mark.parametrize(
    "method",
    ["newton-mr", "newton-mr-exact", NewtonMR(range_restricted=True)],
    ids=["inexact", "exact", "restricted"],
)
def test_the_gradient_norm_never_rises(name, method):
    problem, x0 = examples()[name]
    _, seen = trajectory(problem, x0, method, rtol=1e-9, max_iter=30)
    norms = [np.linalg.norm(problem.at(x).grad) for x in seen]
    assert len(norms) > 1
    assert np.all(np.diff(norms) < 0)


def check_algorithm_2(problem, x0, theta):
    method = NewtonMR(inner_rtol=np.sqrt((1 + theta) / 2), max_inner=None, range_restricted=True)
    result, seen = trajectory(problem, x0, method, rtol=1e-6, max_iter=40)
    assert result.nit >= 2
    for x, after, alpha in zip(seen, seen[1:], result.history.step_size[1:], strict=False):
        H, g, p = hessian(problem, x), problem.at(x).grad, (after - x) / alpha
        in_range = np.linalg.pinv(H, rcond=1e-12) @ H @ p
        assert np.linalg.norm(p - in_range) <= 1e-7 * np.linalg.norm(p)
        assert H @ p @ g <= -(1 - theta) / 2 * (g @ g) * (1 - 1e-9)
        assert np.sum(problem.at(after).grad ** 2) <= g @ g + 2 * ARMIJO * alpha * (H @ p @ g)
    return result, seen


@pytest.mark.parametrize("theta", [1 - 2 * Fraction.nu, 0.0, 0.9])
@pytest.mark.parametrize("x0", [[np.sqrt(2), 0.0], [5.0, -1.0], [-1.0, 3.0]])
def test_steps_meet_algorithm_2_where_g_is_outside_the_range(theta, x0):
    problem = Fraction()
    result, seen = check_algorithm_2(problem, x0, theta)
    assert result.success
    H, g = hessian(problem, seen[0]), problem.at(seen[0]).grad
    share_in_range = g @ H @ np.linalg.pinv(H, rcond=1e-12) @ g / (g @ g)
    assert problem.nu - 1e-12 <= share_in_range < 0.99


@pytest.mark.parametrize("theta", [-1.0, -0.98, 0.0, 0.9])
def test_steps_meet_algorithm_2_on_a_singular_softmax(theta):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 3)) @ rng.standard_normal((3, 5))
    check_algorithm_2(nmr.Softmax(X, rng.integers(3, size=40)), np.zeros(10), theta)


@pytest.mark.parametrize(
    "method",
    ["newton-mr", "newton-mr-exact", NewtonMR(range_restricted=True, max_inner=None)],
    ids=["inexact", "exact", "restricted"],
)
def test_linear_convergence_on_an_invex_function_that_is_singular_and_not_convex(method):
    problem = Valley()
    x0 = np.array([1.0, -1.0, 2.0, 0.5]) @ problem.rows
    eigenvalues = np.linalg.eigvalsh(hessian(problem, x0))
    assert eigenvalues[0] < -0.1
    result, seen = trajectory(problem, x0, method, rtol=1e-12)
    assert result.success
    assert all(np.linalg.matrix_rank(hessian(problem, x)) < len(x) for x in seen)
    assert result.fun < 1e-20
    norms = np.array([np.linalg.norm(problem.at(x).grad) for x in seen])
    assert np.all(norms <= norms[0] * 0.7 ** np.arange(len(norms)))
    assert np.all(norms[-3:] <= 0.11 * norms[-4:-1])
