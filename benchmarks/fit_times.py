"""Seconds from raw arrays to within 1e-6 of the optimum: `"auto"` against scikit-learn.

python -m benchmarks.fit_times DATA_FOLDER [NAME ...]

Each side is stopped at its first objective value that is close enough. For scikit-learn that is
no later than with the loosest `tol` that gets there, and takes one fit in place of a search.
LIBLINEAR shows no values on the way, so its `tol` is searched for.
"""

import argparse
import contextlib
import statistics
import time
from functools import partial
from unittest import mock

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.linear_model._linear_loss import LinearModelLoss

import nmr_array as nmr
from benchmarks import data
from benchmarks.timing import seconds

ACCURACY = 1e-6
# The optimum at C = 1 where it is known, and scikit-learn's fastest solver.
CASES = {
    "news20-tfidf": (14791.426949, "newton-cg"),
    "ujiindoorloc": (3200.759836, "newton-cg"),
    "mnist": (13927.061713, "newton-cg"),
    "covtype": (365500.904506, "newton-cholesky"),
    "covtype-standardised": (365311.490520, "newton-cholesky"),
    "cifar10": (None, "newton-cg"),
}
TWO_CLASSES = "news20-two-classes"
# Short runs are repeated, up to five times, until they have taken this long.
REPEAT_SECONDS = 6


class Finished(Exception):
    pass


def median_seconds(action):
    times = [seconds(action)]
    while len(times) < 5 and sum(times) < REPEAT_SECONDS:
        times.append(seconds(action))
    return statistics.median(times)


def fit_ours(X, y, options, target):
    def stop(state):
        if state.fun <= target:
            raise StopIteration

    result = nmr.solve(nmr.Softmax(X, y, l2=1, **options), callback=stop)
    assert result.fun <= target, result.message


def fit_theirs(X, y, solver, target, limit, values):
    """Appends the summed objective values that scikit-learn meets to `values`."""
    deadline = time.perf_counter() + limit

    def watched(function):
        def call(*arguments, **keywords):
            returned = function(*arguments, **keywords)
            values.append(len(y) * (returned[0] if isinstance(returned, tuple) else returned))
            if values[-1] <= target or time.perf_counter() > deadline:
                raise Finished
            return returned

        return call

    watchers = {name: watched(getattr(LinearModelLoss, name)) for name in ("loss", "loss_gradient")}
    with mock.patch.multiple(LinearModelLoss, **watchers), contextlib.suppress(Finished):
        LogisticRegression(solver=solver, tol=1e-14, max_iter=10**6).fit(X, y)


def compare(folder, name, solver, limit):
    X, y = data.load(folder, name)
    options = {"intercept": True, "reference_class": False}
    optimum, solver = CASES[name][0], solver or CASES[name][1]
    if optimum is None:
        # No outside figure: solve tightly, and read the time off the history.
        started = time.perf_counter()
        result = nmr.solve(nmr.Softmax(X, y, l2=1, **options), rtol=1e-7)
        before = time.perf_counter() - started - result.history.time[-1]
        # The penalty makes f − f* at most ‖g‖²/2.
        assert result.grad_norm**2 / 2 < 0.1 * ACCURACY * result.fun, result.message
        optimum = result.fun
        ours = (
            before + result.history.time[np.argmax(result.history.fun <= optimum * (1 + ACCURACY))]
        )
    else:
        ours = median_seconds(partial(fit_ours, X, y, options, optimum * (1 + ACCURACY)))
    values = []
    theirs = median_seconds(
        partial(fit_theirs, X, y, solver, optimum * (1 + ACCURACY), limit, values)
    )
    gap = min(values) / optimum - 1
    return ours, theirs, solver if gap <= ACCURACY else f"{solver}, cut off {gap:.0e} short"


def compare_liblinear(folder):
    """Odd against even groups, with no intercept, which LIBLINEAR would penalise."""
    X, y = data.load(folder, "news20-tfidf")
    y = y % 2
    problem = nmr.Softmax(X, y, l2=1)
    target = nmr.solve(problem).fun * (1 + ACCURACY)
    for tol in 10.0 ** -np.arange(1, 10):
        model = LogisticRegression(solver="liblinear", fit_intercept=False, tol=tol).fit(X, y)
        if problem.at(-model.coef_[0]).value <= target:
            break
    ours = median_seconds(partial(fit_ours, X, y, {}, target))
    return ours, median_seconds(partial(model.fit, X, y)), f"liblinear, tol={tol:g}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("names", nargs="*", default=[*CASES, TWO_CLASSES])
    parser.add_argument("--solver", help="another of scikit-learn's: lbfgs, newton-cg, ...")
    parser.add_argument("--limit", type=float, default=300, help="seconds for scikit-learn")
    arguments = parser.parse_args()
    print("| Data | `auto`, s | scikit-learn, s | Its solver | Speed-up |\n|---|---|---|---|---|")
    for name in arguments.names:
        if name == TWO_CLASSES:
            ours, theirs, solver = compare_liblinear(arguments.folder)
        else:
            ours, theirs, solver = compare(
                arguments.folder, name, arguments.solver, arguments.limit
            )
        print(
            f"| {name} | {ours:.3g} | {theirs:.3g} | {solver} | {theirs / ours:.1f}× |", flush=True
        )


if __name__ == "__main__":
    main()
