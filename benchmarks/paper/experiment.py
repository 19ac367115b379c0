"""What an experiment is made of."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from matplotlib.figure import Figure

import nmr_array as nmr

# Each label's method: a name, settings from nmr.methods, or a generator function (see custom.py).
METHODS: dict[str, Any] = {
    "Newton-MR": "newton-mr",
    "Trust region": "trust-region",
    "Newton-CG": "newton-cg",
    "L-BFGS": "l-bfgs",
    "Nonlinear CG": "nonlinear-cg",
    "Gauss-Newton": "gauss-newton",
    "Newton-CG, carrying on": nmr.methods.NewtonCG(stop_on_negative_curvature=False),
    "Newton-MR, non-convex": "newton-mr-nonconvex",
}


class Instance(NamedTuple):
    problem: Any
    x0: Any = None
    measure: Callable[[Any], float] | None = None  # of the final x, which is not kept


class Case(NamedTuple):
    name: str
    build: Callable[[], Instance]  # called only if a run is missing
    budget: int  # oracle calls


class Run(NamedTuple):
    result: nmr.Result
    measured: float | None


# By the name of the case, then by the label of the method.
Runs = Mapping[str, Mapping[str, Run]]


class Report(NamedTuple):
    figures: dict[str, Figure]  # by the ending of the file's name
    tables: str  # Markdown


@dataclass(frozen=True)
class Experiment:
    name: str  # letters, digits, "-" and "_"
    cases: Sequence[Case]
    methods: Sequence[str] = ("Newton-MR", "Trust region", "Newton-CG", "L-BFGS", "Nonlinear CG")
    report: Callable[[Runs], Report] | None = None  # by default, a panel and a row for each case
