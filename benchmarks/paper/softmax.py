"""Softmax regression with no penalty, from zeros."""

from functools import partial
from pathlib import Path

import nmr_array as nmr
from benchmarks.paper.experiment import Case, Experiment, Instance, Report, Runs
from benchmarks.paper.report import case_table, convergence_panels, convergence_report
from benchmarks.paper.tables import load

BUDGETS = {
    "news20": 1000,
    "news20-tfidf": 1000,
    "cifar10": 700,
    "covtype": 1000,
    "mnist": 1000,
    "ujiindoorloc": 10_000,
}


def experiment(folder: Path | None) -> Experiment:
    def build(name: str) -> Instance:
        return Instance(nmr.Softmax(*load(folder, name)))

    budgets = {"generated": 600} if folder is None else BUDGETS
    cases = [Case(name, partial(build, name), budget) for name, budget in budgets.items()]
    return Experiment("softmax", cases, report=report)


def report(runs: Runs) -> Report:
    figures, tables = convergence_report(runs)
    tables += case_table(
        "Seconds to the last iterate", runs, lambda run: f"{run.result.history.time[-1]:.1f}"
    )
    return Report({**figures, "-time": convergence_panels(runs, x="time")}, tables)
