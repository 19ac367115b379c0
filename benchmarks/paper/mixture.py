"""Performance profiles over generated Gaussian mixtures, from random starts."""

from functools import partial
from pathlib import Path

import numpy as np

import nmr_array as nmr
from benchmarks.paper.experiment import METHODS, Case, Experiment, Instance, Report, Runs
from benchmarks.paper.report import calls_to_reach, labels_of, new_panels, share_legend, table
from nmr_array import plot
from nmr_array.datasets import make_gmm

RUNS = 500
BUDGET = 1000
NEAR = 1e-6  # of |f_best|
RECOVERED = 0.05  # relative error in x; sampling alone gives about 0.005


def experiment(folder: Path | None) -> Experiment:
    """It needs no data; without a folder it is small."""
    count, n, p, budget = (3, 100, 5, 100) if folder is None else (RUNS, 1000, 100, BUDGET)
    cases = [Case(f"seed {seed}", partial(_build, n, p, seed), budget) for seed in range(count)]
    return Experiment("mixture", cases, tuple(METHODS), report)


def _build(n: int, p: int, seed: int) -> Instance:
    problem, truth = make_gmm(n, p, seed)
    x0 = np.random.default_rng([seed, 1]).standard_normal(problem.dim)
    return Instance(problem, x0, lambda x: np.linalg.norm(x - truth) / np.linalg.norm(truth))


def costs(runs: Runs) -> tuple[np.ndarray, np.ndarray]:
    """1 + (f − f_best)/|f_best|, and the calls to come near f_best; each (cases, methods).

    f is negative at a good fit, so a plain ratio of final values would rank the worst first.
    """
    values, calls = [], []
    for row in runs.values():
        results = [run.result for run in row.values()]
        best = min(result.fun for result in results)
        values.append([1 + (result.fun - best) / abs(best) for result in results])
        calls.append([calls_to_reach(result, best + NEAR * abs(best)) for result in results])
    return np.array(values), np.array(calls)


def report(runs: Runs) -> Report:
    labels = labels_of(runs)
    values, calls = costs(runs)
    errors = np.array([[run.measured for run in row.values()] for row in runs.values()])
    statuses = np.array([[run.result.status for run in row.values()] for row in runs.values()])

    figure, (left, middle, right) = new_panels(3, labels)
    plot.profile(dict(zip(labels, values.T, strict=True)), ax=left)
    left.set(title="final f", xlabel="1 + (f − f_best)/|f_best|")
    plot.profile(dict(zip(labels, calls.T, strict=True)), ax=middle)
    middle.set(title=f"oracle calls to f_best + {NEAR:g}·|f_best|")
    for column, line in zip(errors.T, left.lines, strict=True):
        right.ecdf(column, linestyle=line.get_linestyle())
    right.set(title="error in the parameters", xlabel="‖x − x_true‖/‖x_true‖", xscale="log")
    right.set(ylabel="share of problems", ylim=left.get_ylim())
    share_legend(figure, labels)

    reached = np.isfinite(calls)
    shares = {
        "Reaches f_best": reached,
        "Is first there": reached & (calls == calls.min(axis=1, keepdims=True)),
        "Stops on curvature": statuses == nmr.Status.NEGATIVE_CURVATURE,
        f"Error under {RECOVERED}": errors < RECOVERED,
    }
    rows = [
        [
            label,
            *(f"{share[:, j].mean():.1%}" for share in shares.values()),
            f"{np.median(errors[:, j]):.2g}",
            f"{np.median(calls[reached[:, j], j]):.0f}" if reached[:, j].any() else "",
        ]
        for j, label in enumerate(labels)
    ]
    header = [f"{len(runs)} runs", *shares, "Median error", "Median calls to f_best"]
    return Report({"": figure}, table(header, rows))
