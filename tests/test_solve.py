"""The outer loop and `solve`'s arguments, whatever the method."""

import dataclasses
import itertools
import os
import signal
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

import nmr_array as nmr


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    return nmr.Softmax(rng.standard_normal((80, 6)), rng.integers(3, size=80), l2=0.1)


class Counted:
    """A user's class with nothing optional, which counts and abuses what it is given."""

    def __init__(self, problem):
        self.problem = problem
        self.calls = {"value": 0, "grad": 0, "hessp": 0}
        self.buffer = np.empty(problem.dim)

    def at(self, x):
        owner, inner = self, self.problem.at(x)
        x[...] = np.nan

        class Point:
            @property
            def value(self):
                owner.calls["value"] += 1
                return inner.value

            @property
            def grad(self):
                owner.calls["grad"] += 1
                owner.buffer[...] = inner.grad
                return owner.buffer

            def hessp(self, v):
                owner.calls["hessp"] += 1
                owner.buffer[...], v[...] = inner.hessp(v), np.nan
                return owner.buffer

        return Point()


@pytest.mark.parametrize("method", ["auto", "newton-mr", "newton-mr-exact"])
def test_counts_are_real_calls(problem, method):
    counted, x0 = Counted(problem), np.zeros(12)
    result = nmr.solve(counted, x0, method=method, gtol=1e-8)
    assert result.success and not x0.any()
    assert np.linalg.norm(problem.at(result.x).grad) == pytest.approx(result.grad_norm)
    assert (result.nfev, result.njev, result.nhev) == tuple(counted.calls.values())
    assert result.oracle_calls == result.nfev + result.njev + 2 * result.nhev


def test_history_and_callback(problem):
    seen = []

    def callback(state):
        seen.append((state.nit, state.fun, state.grad_norm, problem.at(state.x).value))
        state.x[...] = np.nan

    result = nmr.solve(problem, method="newton-mr", callback=callback)
    history = result.history
    assert (result.status, result.method, result.device) == ("converged", "newton-mr", "cpu")
    assert {len(column) for column in vars(history).values()} == {result.nit + 1}
    nit, fun, grad_norm, recomputed = np.transpose(seen)
    np.testing.assert_array_equal(nit, np.arange(1, result.nit + 1))
    np.testing.assert_allclose(
        [fun, grad_norm, recomputed], [history.fun[1:], history.grad_norm[1:], fun]
    )
    assert history.fun[0] == pytest.approx(80 * np.log(3))
    assert (history.fun[-1], history.oracle_calls[-1]) == (result.fun, result.oracle_calls)
    assert history.inner_iterations.sum() == result.nhev
    assert np.all(np.diff(history.time) > 0)


def test_only_the_given_tolerances_apply(problem):
    for tolerances in ({"gtol": 1e-2}, {"rtol": 1e-3}, {"gtol": 1e-9, "rtol": 0.1}):
        norms = nmr.solve(problem, **tolerances).history.grad_norm
        bound = max(tolerances.get("gtol", 0), tolerances.get("rtol", 0) * norms[0])
        assert norms[-1] <= bound < norms[:-1].min()
    impossible = nmr.solve(problem, gtol=0)
    assert impossible.status == nmr.Status.STALLED and impossible.nit < 100


@pytest.mark.parametrize("method", ["auto", "newton-mr"])
def test_a_warm_start_ends_soon(problem, method):
    first = nmr.solve(problem, method=method)
    again = nmr.solve(problem, first.x, method=method)
    assert again.success and again.nit <= 3
    np.testing.assert_allclose(again.x, first.x, atol=1e-8)


def test_budgets(problem):
    assert nmr.solve(problem, max_iter=0).status == nmr.Status.MAX_ITER
    assert nmr.solve(problem, max_iter=2).nit == 2
    assert nmr.solve(problem, max_time=0).status == nmr.Status.MAX_TIME
    for budget in range(2, 30):
        result = nmr.solve(problem, max_oracle_calls=budget)
        assert result.status == nmr.Status.MAX_ORACLE_CALLS and not result.success
        assert budget - 1 <= result.oracle_calls <= budget
        assert result.fun == pytest.approx(problem.at(result.x).value)


def test_a_callback_can_stop_the_run(problem):
    def stop(state):
        if state.nit == 2:
            raise StopIteration

    result = nmr.solve(problem, callback=stop)
    assert (result.status, result.nit, result.success) == (nmr.Status.STOPPED, 2, False)


@pytest.mark.parametrize("allowed", [0, 3])
def test_an_interrupt_carries_the_result_so_far(problem, allowed):
    calls = itertools.count()

    def at(x):
        if next(calls) == allowed:
            raise KeyboardInterrupt
        return problem.at(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        nmr.solve(SimpleNamespace(at=at), np.zeros(12), method="newton-mr")
    so_far = caught.value.result
    expected = nmr.solve(problem, method="newton-mr", max_iter=max(allowed - 1, 0))
    assert (so_far.status, so_far.nit) == (nmr.Status.STOPPED, expected.nit)
    np.testing.assert_array_equal(so_far.x, expected.x)


def test_a_real_signal_ends_an_inner_solve():
    diagonal, products = np.logspace(0, 9, 5000), itertools.count()

    def hessp(v):
        if next(products) == 5:
            threading.Thread(target=os.kill, args=(os.getpid(), signal.SIGINT)).start()
            time.sleep(5)
        return diagonal * v

    point = SimpleNamespace(value=0.0, grad=np.ones(5000), hessp=hessp)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            nmr.solve(SimpleNamespace(at=lambda x: point), np.ones(5000), method="newton-mr-exact")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert caught.value.result.nhev == 6


def test_progress_goes_to_standard_error(problem, capsys):
    result = nmr.solve(problem, progress=True)
    shown = capsys.readouterr()
    assert not shown.out and f"newton-mr on cpu: {result.nit} iterations" in shown.err


def test_a_subclass_is_heard_through_its_own_at():
    class Shifted(nmr.Softmax):
        def at(self, x):
            return super().at(x - 1)

    X, y = np.eye(2), [0, 1]
    expected = nmr.solve(nmr.Softmax(X, y, l2=1)).x + 1
    np.testing.assert_allclose(nmr.solve(Shifted(X, y, l2=1), device="cpu").x, expected)


def test_a_users_optional_members_are_used(problem):
    moves = []
    mine = SimpleNamespace(at=problem.at, dim=12, convex=True, start=lambda: np.ones(12))
    mine.to = lambda device, *, kernels: moves.append((device, kernels)) or mine
    result = nmr.solve(mine, device="cpu", kernels=False)
    assert (moves, result.method, result.success) == ([("cpu", False)], "newton-mr", True)
    assert result.history.fun[0] == problem.at(np.ones(12)).value


def test_kernels_follow_the_problem_unless_told(problem):
    portable = problem.to("cpu", kernels=False)

    def used(**options):
        problem._layouts.clear()
        nmr.solve(portable, **options)
        return [kernels for _, kernels, *_ in problem._layouts]

    assert (used(), used(kernels=True), used(device="cpu")) == ([False], [True], [False])


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"problem": lambda x: x}, TypeError, "Objective"),
        ({"problem": SimpleNamespace(at=print)}, ValueError, "needs x0"),
        ({"x0": np.zeros(3)}, ValueError, r"\(12,\)"),
        ({"x0": np.full(12, np.nan)}, ValueError, "x0 contains NaN"),
        ({"method": "newton"}, ValueError, "newton-mr-exact"),
        ({"method": nmr.methods.NewtonMR}, TypeError, "method"),
        ({"device": "gpu"}, ValueError, "cuda"),
        ({"device": 0}, TypeError, "device"),
        ({"gtol": np.nan}, ValueError, "gtol"),
        ({"rtol": "1"}, TypeError, "rtol"),
        ({"max_iter": -1}, ValueError, "max_iter"),
        ({"max_oracle_calls": 2.5}, TypeError, "max_oracle_calls"),
        ({"max_time": -1}, ValueError, "max_time"),
        ({"callback": 1}, TypeError, "callback"),
        ({"kernels": "no"}, TypeError, "kernels"),
    ],
)
def test_misuse(problem, arguments, error, words):
    with pytest.raises(error, match=words):
        nmr.solve(**{"problem": problem, **arguments})


def test_settings_are_frozen_keyword_only_and_checked():
    with pytest.raises(dataclasses.FrozenInstanceError):
        nmr.methods.NewtonMR().max_inner = 1
    with pytest.raises(TypeError):
        nmr.methods.NewtonMR(0.1)
    for bad in (
        {"inner_rtol": 1},
        {"max_inner": 0},
        {"preconditioner": "jacobi"},
        {"preconditioner": "diagonal", "range_restricted": True},
    ):
        with pytest.raises(ValueError, match=next(iter(bad))):
            nmr.methods.NewtonMR(**bad)


def test_importing_and_solving_leave_the_extras_alone():
    script = """
import sys
import nmr_array as nmr
assert nmr.solve(nmr.Softmax([[1], [2], [3]], [0, 1, 0])).success
assert nmr.datasets.make_gmm and not hasattr(nmr, "nothing")
assert not {"cupy", "sklearn", "matplotlib", "mpi4py", "torch", "jax"} & set(sys.modules)
sys.modules["cupy"] = None
assert nmr.solve(nmr.Softmax([[1], [2], [3]], [0, 1, 0]), device="auto").device == "cpu"
"""
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)
