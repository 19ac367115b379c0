"""Oracle calls of the rival methods on convex problems, beside SciPy's methods of the same kind.

    python -m benchmarks.rivals [DATA_FOLDER]

A run ends at its first iterate with f − f* ≤ 1e-8·(f₀ − f*). Both sides pay 1 for a value, 1 for a
gradient and 2 for a product, and SciPy's L-BFGS-B has the same memory as ours.
"""

import argparse
import math
import statistics
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.optimize
import scipy.special
from sklearn import datasets

import nmr_array as nmr

GAP = 1e-8
BUDGET = 30_000
TARGET = 1.3

# SciPy's own tests are off, so that it stops no sooner than we do.
SCIPY_METHODS: dict[str, tuple[str, dict[str, float]]] = {
    "newton-cg": ("Newton-CG", {"xtol": 0}),
    "l-bfgs": ("L-BFGS-B", {"maxcor": 20, "ftol": 0, "gtol": 0, "maxfun": BUDGET}),
    "nonlinear-cg": ("CG", {"gtol": 0}),
    "trust-region": ("trust-ncg", {"gtol": 0}),
}
# SciPy's Newton methods begin with loose inner solves, which the paper's fixed 0.01 rules out.
COLUMNS: dict[str, tuple[str, Any]] = {
    **{kind: (kind, kind) for kind in SCIPY_METHODS},
    "newton-cg, inner_rtol=0.1": ("newton-cg", nmr.methods.NewtonCG(inner_rtol=0.1)),
    "trust-region, inner_rtol=0.1": ("trust-region", nmr.methods.TrustRegion(inner_rtol=0.1)),
}


class Quadratic:
    """½·Σ dᵢ(xᵢ − 1)², with curvatures spread evenly on a logarithmic scale."""

    convex = True

    def __init__(self, dim: int, condition: float) -> None:
        self.dim = dim
        self.curvatures = np.geomspace(1, condition, dim)

    def at(self, x: np.ndarray) -> SimpleNamespace:
        grad = self.curvatures * (x - 1)
        return SimpleNamespace(value=grad @ (x - 1) / 2, grad=grad, hessp=self.curvatures.__mul__)


class LogSumExp:
    """log Σ exp(A·x + b), a smooth maximum of random planes."""

    convex = True

    def __init__(self, planes: int, dim: int) -> None:
        rng = np.random.default_rng(0)
        self.dim = dim
        self.slopes = rng.standard_normal((planes, dim))
        self.heights = 5 * rng.standard_normal(planes)

    def at(self, x: np.ndarray) -> SimpleNamespace:
        logits = self.slopes @ x + self.heights
        shares = scipy.special.softmax(logits)
        grad = shares @ self.slopes
        return SimpleNamespace(
            value=scipy.special.logsumexp(logits),
            grad=grad,
            hessp=lambda v: (shares * (self.slopes @ v)) @ self.slopes - (grad @ v) * grad,
        )


def problems(folder: Path | None) -> Iterator[tuple[str, Any]]:
    yield "quadratic, κ = 1e2", Quadratic(500, 1e2)
    yield "quadratic, κ = 1e4", Quadratic(500, 1e4)
    yield "log-sum-exp", LogSumExp(500, 50)
    tables = {
        "iris": datasets.load_iris(return_X_y=True),
        "digits": datasets.load_digits(return_X_y=True),
    }
    X, y = datasets.load_breast_cancer(return_X_y=True)
    tables["breast cancer, standardised"] = (X - X.mean(axis=0)) / X.std(axis=0), y
    if folder is not None:
        for name in ("heart_scale", "a1a", "dna.scale"):
            tables[name] = nmr.load_data(folder / "small" / name)
    for name, (X, y) in tables.items():
        yield f"softmax, {name}", nmr.Softmax(X, y, l2=1.0, intercept=True)


def target_value(problem: Any) -> float:
    history = nmr.solve(problem, method="newton-mr").history
    return history.fun.min() + GAP * (history.fun[0] - history.fun.min())


def our_calls(problem: Any, method: Any, target: float) -> float:
    def stop(state: Any) -> None:
        if state.fun <= target:
            raise StopIteration

    result = nmr.solve(problem, method=method, gtol=0, max_oracle_calls=BUDGET, callback=stop)
    return result.oracle_calls if result.fun <= target else math.inf


class _Counted:
    """A problem as SciPy's three functions, which share the latest point."""

    def __init__(self, problem: Any) -> None:
        self.problem = problem
        self.calls = 0
        self.x = self.point = None

    def at(self, x: np.ndarray, cost: int) -> Any:
        self.calls += cost
        if not np.array_equal(x, self.x):
            self.x, self.point = x.copy(), self.problem.at(x)
        return self.point


def scipy_calls(problem: Any, method: str, target: float) -> float:
    name, options = SCIPY_METHODS[method]
    counted, needed = _Counted(problem), math.inf

    def stop(intermediate_result: Any) -> None:
        nonlocal needed
        if intermediate_result.fun <= target:
            needed = counted.calls
        if needed < math.inf or counted.calls > BUDGET:
            raise StopIteration

    uses_products = name in ("Newton-CG", "trust-ncg")
    with warnings.catch_warnings(action="ignore"):
        scipy.optimize.minimize(
            lambda x: counted.at(x, 1).value,
            np.zeros(problem.dim),
            jac=lambda x: counted.at(x, 1).grad,
            hessp=(lambda x, v: counted.at(x, 2).hessp(v)) if uses_products else None,
            method=name,
            options={"maxiter": BUDGET, **options},
            callback=stop,
        )
    return needed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, help="adds three files of its small/")
    folder = parser.parse_args().folder
    print("| Calls, ours / SciPy's |", " | ".join(COLUMNS), "|")
    print("|---" * (len(COLUMNS) + 1) + "|")
    ratios: dict[str, list[float]] = {title: [] for title in COLUMNS}
    for name, problem in problems(folder):
        target, cells = target_value(problem), []
        theirs = {kind: scipy_calls(problem, kind, target) for kind in SCIPY_METHODS}
        for title, (kind, method) in COLUMNS.items():
            ours = our_calls(problem, method, target)
            cells.append(f"{ours:,} / {theirs[kind]:,}")
            if theirs[kind] < math.inf:
                ratios[title].append(ours / theirs[kind])
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
    for title, summary in (("geometric mean", statistics.geometric_mean), ("worst", max)):
        cells = [f"{summary(column):.2f}" for column in ratios.values()]
        print(f"| Ratio, {title} (target {TARGET}) |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
