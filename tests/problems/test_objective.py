import pickle

import array_api_compat
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator

import nmr_array as nmr
from nmr_array import Objective
from nmr_array.backends.arrays import to_numpy

X0 = [-1.2, 1.0]
SECOND_DERIVATIVES = {
    "hessp": {"hessp": rosen_hess_prod},
    "dense": {"hess": rosen_hess},
    "lists": {"hess": lambda x: rosen_hess(x).tolist()},
    "sparse": {"hess": lambda x: scipy.sparse.dia_matrix(rosen_hess(x))},
    "operator": {"hess": lambda x: aslinearoperator(rosen_hess(x))},
    "none": {},
}


class Counted:
    def __init__(self, function):
        self.function = function
        self.points = []

    def __call__(self, x, *more):
        self.points.append(tuple(x))
        return self.function(x, *more)


def assert_solves_rosenbrock(problem):
    result = nmr.solve(problem, X0)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, 1, rtol=1e-7)
    return result


@pytest.mark.parametrize("kind", SECOND_DERIVATIVES)
def test_each_kind_of_second_derivative(kind):
    problem = Objective(rosen, grad=rosen_der, **SECOND_DERIVATIVES[kind])
    assert_solves_rosenbrock(problem)
    x, v = np.array([0.3, -0.7]), np.array([2.0, 1.0])
    point = problem.at(x)
    problem.at(-x).hessp(v)
    assert point.value == rosen(x)
    np.testing.assert_array_equal(point.grad, rosen_der(x))
    np.testing.assert_allclose(point.hessp(v), rosen_hess(x) @ v, rtol=1e-6)


@pytest.mark.parametrize("with_products", [True, False])
def test_the_counts_are_the_real_calls(with_products):
    fun, grad, hessp = Counted(rosen), Counted(rosen_der), Counted(rosen_hess_prod)
    result = assert_solves_rosenbrock(
        Objective(fun, grad=grad, hessp=hessp if with_products else None)
    )
    calls = tuple(len(function.points) for function in (fun, grad, hessp))
    assert (result.nfev, result.njev, result.nhev) == calls


def test_hess_and_a_joint_function_are_called_once_a_point():
    both, hess = Counted(lambda x: (rosen(x), rosen_der(x))), Counted(rosen_hess)
    result = assert_solves_rosenbrock(Objective(both, grad=True, hess=hess))
    assert len(both.points) == result.nfev
    assert len(hess.points) <= result.nit + 1 < result.nhev


def test_an_integer_start_is_left_unchanged():
    x0 = np.array([-1, 1])
    result = nmr.solve(Objective(rosen, grad=rosen_der, hessp=rosen_hess_prod), x0)
    np.testing.assert_allclose(result.x, 1, rtol=1e-7)
    assert x0.tolist() == [-1, 1]
    assert result.x.dtype == np.float64


@pytest.mark.parametrize("second", ["hessp", "hess", None])
def test_functions_may_overwrite_their_arguments_and_share_one_buffer(second):
    buffer = np.empty(4)

    def careless(function):
        def call(*arrays):
            returned = np.asarray(function(*arrays))
            for array in (*arrays, buffer):
                array[...] = np.nan
            view = buffer[: returned.size].reshape(returned.shape)
            view[...] = returned
            return view

        return call

    functions = {"grad": rosen_der}
    if second:
        functions[second] = rosen_hess if second == "hess" else rosen_hess_prod
    clean = assert_solves_rosenbrock(Objective(rosen, **functions))
    wrapped = {name: careless(function) for name, function in functions.items()}
    rough = assert_solves_rosenbrock(Objective(careless(rosen), **wrapped))
    np.testing.assert_array_equal(rough.history.fun, clean.history.fun)


@pytest.mark.parametrize("culprit", ["fun", "grad", "hessp", "hess"])
@pytest.mark.parametrize("kind", [ValueError, AttributeError, StopIteration, FloatingPointError])
def test_exceptions_reach_the_caller_unchanged(culprit, kind):
    error = kind("mine")
    functions = {"fun": rosen, "grad": rosen_der, "hessp": rosen_hess_prod}
    healthy = functions.get(culprit, rosen_hess)

    def failing(x, *more):
        if x[0] > 0:
            raise error
        return healthy(x, *more)

    with pytest.raises(kind) as caught:
        nmr.solve(Objective(**{**functions, culprit: failing}), X0, callback=lambda state: None)
    assert caught.value is error


@pytest.mark.parametrize("second", ["hessp", "hess", None])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_kind_device_dtype_and_shape_of_x0_are_kept(place, second, dtype):
    target = np.arange(6, dtype=dtype).reshape(2, 3)
    x0 = place(np.zeros((2, 3), dtype))

    def describe(array):
        return type(array), array_api_compat.device(array), array.dtype, array.shape

    def fun(x, b):
        assert describe(x) == describe(x0)
        return array_api_compat.array_namespace(x).sum((x - b) * (x - b))

    def hessp(x, v, b):
        assert describe(v) == describe(x0)
        return 2 * v

    seconds = {"hessp": {"hessp": hessp}, "hess": {"hess": lambda x, b: place(2 * np.eye(6))}}
    problem = Objective(
        fun, grad=lambda x, b: 2 * (x - b), args=(place(target),), **seconds.get(second, {})
    )
    result = nmr.solve(problem, x0)
    assert result.success
    assert describe(result.x) == describe(x0)
    np.testing.assert_allclose(to_numpy(result.x), target, atol=1e-5)
    assert not to_numpy(x0).any()


def test_a_saddle_is_left_on_every_kind_of_array(place):
    signs, units = place([1.0, -1.0]), place([1e-2, 1e2])
    problem = Objective(
        lambda x: (x / units) @ (signs * x / units / 2 + (x / units) ** 3 / 4),
        grad=lambda x: (signs * x / units + (x / units) ** 3) / units,
    )
    # The second start shows the units of the variables.
    for x0 in ([1e-2, 0.0], [2e-2, 2e2]):
        result = nmr.solve(problem, place(x0))
        assert result.success
        assert result.fun == pytest.approx(-0.25)


def test_the_device_decides_what_the_functions_get():
    import cupy

    kinds = set()

    def both(x):
        kinds.add(type(x))
        return ((x - 1) ** 2).sum(), 2 * (x - 1)

    problem = Objective(both, grad=True)
    for placed, options in ((problem, {"device": "cuda"}), (problem.to("cuda"), {})):
        result = nmr.solve(placed, np.zeros(2), **options)
        assert (kinds, result.device, type(result.x)) == ({cupy.ndarray}, "cuda:0", np.ndarray)
    assert nmr.solve(problem, np.zeros(2)).device == "cpu"
    assert nmr.solve(problem.to(None, kernels=False), cupy.zeros(2)).device == "cuda:0"


def test_a_scalar_start_and_a_lone_argument():
    problem = Objective(
        lambda x, c: (x - c) ** 2, grad=lambda x, c: 2 * (x - c), hess=lambda x, c: 2, args=3.0
    )
    result = nmr.solve(problem, 0)
    assert result.x.shape == ()
    assert result.x == pytest.approx(3)


def test_an_objective_can_be_pickled():
    assert_solves_rosenbrock(pickle.loads(pickle.dumps(Objective(rosen, grad=rosen_der))))


@pytest.mark.parametrize(
    ("functions", "error", "message"),
    [
        ({"fun": 3}, TypeError, "fun must be a function"),
        ({"grad": None}, TypeError, "grad must be a function"),
        ({"hess": np.eye(2)}, TypeError, "hess must be a function"),
        ({"grad": True}, TypeError, "pair"),
        ({"fun": lambda x: (rosen(x), rosen_der(x))}, TypeError, "grad=True"),
        ({"fun": lambda x: x}, ValueError, "one number"),
        ({"fun": lambda x: None}, ValueError, "not None"),
        ({"fun": lambda x: 1j}, TypeError, "real"),
        ({"grad": lambda x: np.ones(3)}, ValueError, "gradient has the shape"),
        ({"hessp": lambda x, v: np.eye(2)}, ValueError, "product has the shape"),
        ({"hess": lambda x: np.ones(2)}, ValueError, r"shape \(2, 2\)"),
        ({"hess": lambda x: None}, TypeError, "not None"),
    ],
)
def test_misuse_is_named(functions, error, message):
    with pytest.raises(error, match=message):
        nmr.solve(Objective(**{"fun": rosen, "grad": rosen_der, **functions}), X0)


def test_a_transposed_gradient_is_refused():
    with pytest.raises(ValueError, match=r"shape \(3, 2\), but x has \(2, 3\)"):
        nmr.solve(Objective(lambda x: np.sum(x**2), grad=lambda x: 2 * x.T), np.ones((2, 3)))


def test_a_start_is_needed():
    with pytest.raises(ValueError, match="x0"):
        nmr.solve(Objective(rosen, grad=rosen_der))
