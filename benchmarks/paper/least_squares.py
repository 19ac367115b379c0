"""Sigmoid least squares with the non-convex penalty, from three starts."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import LinearOperator, lobpcg

import nmr_array as nmr
from benchmarks.paper.experiment import Case, Experiment, Instance, Report, Runs
from benchmarks.paper.report import case_table, convergence_report
from benchmarks.paper.tables import load

BUDGETS = {"news20": 4000, "mnist": 1000, "ujiindoorloc": 4000}
STARTS = {
    "zeros": np.zeros,
    "ones": np.ones,
    "random": lambda dim: np.random.default_rng(0).standard_normal(dim),
}
METHODS = ("Newton-MR", "Trust region", "Gauss-Newton", "Newton-MR, non-convex")


def experiment(folder: Path | None) -> Experiment:
    def build(name: str, start: str) -> Instance:
        X, y = load(folder, name)
        problem = nmr.SigmoidLeastSquares(X, y % 2 == 0)
        return Instance(problem, STARTS[start](problem.dim), partial(least_curvature, problem))

    budgets = {"generated": 100} if folder is None else BUDGETS
    cases = [
        Case(f"{name}, from {start}", partial(build, name, start), budget)
        for name, budget in budgets.items()
        for start in STARTS
    ]
    return Experiment("least-squares", cases, METHODS, report)


def least_curvature(problem: nmr.SigmoidLeastSquares, x: np.ndarray) -> float:
    """An upper bound on the Hessian's least eigenvalue. If it is negative, x is no minimum."""
    point = problem.at(x)
    hessian = LinearOperator((len(x),) * 2, lambda v: point.hessp(v.ravel()), dtype=x.dtype)
    guess = np.random.default_rng(1).standard_normal((len(x), 1))
    with warnings.catch_warnings(action="ignore"):  # A bound need not have converged.
        return float(lobpcg(hessian, guess, largest=False, maxiter=30)[0][0])


def report(runs: Runs) -> Report:
    figures, tables = convergence_report(runs)
    tables += case_table("Least curvature found", runs, lambda run: f"{run.measured:.2g}")
    return Report(figures, tables)
