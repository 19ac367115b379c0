"""The default method beside SciPy's, on unconstrained CUTEst problems from their standard starts.

    python benchmarks/cutest.py [--set main|held-out|all] [--problems NAME ...] [--figure FILE]

The problems are Gratton and Toint's S2MPJ translations, from optiprofiler. A run has solved its
problem once it evaluates a gradient with ‖g‖ ≤ 1e-5 at a point with f ≤ f(x₀), within 500 points at
which the Hessian is used and 2,000 gradients. Its cost is the values + gradients + 2 × products up
to then. Nothing is timed. Each run is saved as it ends, so an interrupted benchmark resumes.
"""

import argparse
import json
import math
import warnings
from pathlib import Path

import numpy as np
import scipy.optimize
from tqdm import tqdm

import nmr_array as nmr

GTOL = 1e-5
MAX_HESSIANS = 500
MAX_GRADIENTS = 2000
# Only a solver that is stuck in a loop of values or products gets here.
MAX_COST = 1_000_000

OURS = "newton-mr-nonconvex"
BASELINE = "trust-ncg"
# With these options no solver stops by a test of its own before the benchmark's.
SCIPY_OPTIONS = {
    "trust-ncg": {"gtol": 0.0, "maxiter": MAX_COST},
    "trust-krylov": {"gtol": 0.0, "maxiter": MAX_COST},
    "Newton-CG": {"xtol": 0.0, "maxiter": MAX_COST},
    "L-BFGS-B": {"gtol": 0.0, "ftol": 0.0, "maxiter": MAX_COST, "maxfun": MAX_COST},
}
SOLVERS = (OURS, *SCIPY_OPTIONS)
SETS = {
    name: (Path(__file__).parent / "cutest_problems" / f"{name}.txt").read_text().split()
    for name in ("main", "held-out")
}


class OverBudget(Exception):
    pass


class Solved(Exception):
    pass


class Meter:
    """A problem that counts its calls, and ends a run that is over budget or, if asked, solved."""

    def __init__(self, problem, stop_when_solved):
        self.problem = problem
        self.stop_when_solved = stop_when_solved
        self.first_value = problem.fun(problem.x0)
        self.cost = self.gradients = self.hessians = 0
        self.cost_when_solved = None
        self.hessian_point = self.hessian = None

    def _pay(self, cost):
        self.cost += cost
        if self.cost > MAX_COST or self.gradients > MAX_GRADIENTS or self.hessians > MAX_HESSIANS:
            raise OverBudget

    def fun(self, x):
        self._pay(1)
        return self.problem.fun(x)

    def grad(self, x):
        self.gradients += 1
        self._pay(1)
        grad = self.problem.grad(x)
        is_small = self.cost_when_solved is None and np.linalg.norm(grad) <= GTOL
        if is_small and self.problem.fun(x) <= self.first_value:
            self.cost_when_solved = self.cost
            if self.stop_when_solved:
                raise Solved
        return grad

    def hessp(self, x, v):
        """S2MPJ's own product is as slow as its whole Hessian, so that is kept for the point."""
        if not np.array_equal(x, self.hessian_point):
            self.hessians += 1
            self.hessian_point, self.hessian = x.copy(), self.problem.hess(x)
        self._pay(2)
        return self.hessian @ v


def run(problem, solver):
    """One run's record. Ours goes on to its own end, so that its probe for a saddle is counted."""
    meter, x0 = Meter(problem, stop_when_solved=solver != OURS), np.array(problem.x0)
    ending = "solved"
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            if solver == OURS:
                objective = nmr.Objective(meter.fun, grad=meter.grad, hessp=meter.hessp)
                ending = nmr.solve(objective, x0, gtol=GTOL).status.value
            else:
                ending = _run_scipy(meter, x0, solver)
        except OverBudget:
            ending = "over budget"
        except Solved:
            pass
    return {
        "cost": meter.cost_when_solved,
        "whole_cost": meter.cost,
        "hessians": meter.hessians,
        "ending": ending,
    }


def _run_scipy(meter, x0, solver):
    hessp = None if solver == "L-BFGS-B" else meter.hessp
    try:
        return scipy.optimize.minimize(
            meter.fun, x0, jac=meter.grad, hessp=hessp, method=solver, options=SCIPY_OPTIONS[solver]
        ).message
    except (ValueError, ArithmeticError) as error:  # SciPy refuses NaN and infinity
        return repr(error)


def collect(names, solvers, folder, again=()):
    """{solver: {problem: record}}, running whatever `folder` lacks and the solvers in `again`."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    folder.mkdir(parents=True, exist_ok=True)
    records = {solver: {} for solver in solvers}
    for name in (bar := tqdm(names, disable=None)):
        bar.set_description(name)
        problem = None
        for solver in solvers:
            path = folder / f"{name}.{solver}.json"
            if solver in again or not path.exists():
                problem = problem or s2mpj_load(name)
                unfinished = path.with_suffix(".tmp")
                unfinished.write_text(json.dumps(run(problem, solver)))
                unfinished.replace(path)
            records[solver][name] = json.loads(path.read_text())
    return records


def cost_ratio(records, baseline, key="cost"):
    """The geometric mean of cost over the baseline's, on the problems that both solve."""
    logs = [
        math.log(record[key] / baseline[name]["cost"])
        for name, record in records.items()
        if record["cost"] and baseline[name]["cost"]
    ]
    return math.exp(sum(logs) / len(logs)) if logs else math.nan


def table(records):
    baseline = records.get(BASELINE)
    lines = [f"| Solver | Solved | Cost against {BASELINE} | Not solved |", "|---|---|---|---|"]
    for solver, runs in records.items():
        failed = [name for name, record in runs.items() if not record["cost"]]
        ratio = f"{cost_ratio(runs, baseline):.2f}" if baseline else ""
        if baseline and solver == OURS:
            ratio += f" ({cost_ratio(runs, baseline, 'whole_cost'):.2f} with the saddle probe)"
        solved = f"{len(runs) - len(failed)} of {len(runs)}"
        lines.append(f"| {solver} | {solved} | {ratio} | {' '.join(failed)} |")
    return "\n".join(lines)


def draw(records_by_set, path):
    from matplotlib.figure import Figure

    from nmr_array import plot

    figure = Figure(figsize=(5.5 * len(records_by_set), 4), layout="constrained")
    axes = figure.subplots(1, len(records_by_set), squeeze=False)[0]
    for ax, (title, records) in zip(axes, records_by_set.items(), strict=True):
        costs = {
            solver: [record["cost"] or math.inf for record in runs.values()]
            for solver, runs in records.items()
        }
        plot.profile(costs, ax=ax)
        ax.set_title(f"{title}: {len(next(iter(costs.values())))} problems")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--set", choices=[*SETS, "all"], default="all")
    parser.add_argument("--problems", nargs="+", metavar="NAME", help="these, in place of a set")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--again", action="store_true", help="rerun ours; keep SciPy's saved runs")
    parser.add_argument("--results", type=Path, default=Path("results/cutest"), metavar="FOLDER")
    parser.add_argument("--figure", type=Path, metavar="FILE", help="draw performance profiles")
    options = parser.parse_args(arguments)

    sets = {name: names for name, names in SETS.items() if options.set in (name, "all")}
    if options.problems:
        sets = {"chosen": options.problems}
    records_by_set = {}
    for title, names in sets.items():
        records = collect(names, options.solvers, options.results, [OURS] if options.again else [])
        print(f"\n{title}\n\n{table(records)}", flush=True)
        records_by_set[title] = records
    if options.figure:
        draw(records_by_set, options.figure)


if __name__ == "__main__":
    main()
