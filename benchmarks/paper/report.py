"""The parts that figures and tables are made of."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.paper.experiment import METHODS, Report, Run, Runs
from nmr_array import Result, Status, plot

_MARKS = {Status.CONVERGED: " ✓", Status.MAX_ORACLE_CALLS: "", Status.MAX_ITER: ""}


def new_panels(count: int, labels: Iterable[str]) -> tuple[Figure, list[Axes]]:
    """Panels in rows of three, in which each method has the same colour in every figure."""
    columns, rows = min(count, 3), math.ceil(count / 3)
    figure = Figure(figsize=(max(3.9 * columns, 8), 2.9 * rows + 0.6), layout="constrained")
    order = list(dict.fromkeys([*METHODS, *labels]))
    colours = [colormaps["tab10"](order.index(label) % 10) for label in labels]
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for ax in panels:
        ax.set_prop_cycle(color=colours)
    return figure, panels


def share_legend(figure: Figure, labels: Sequence[str]) -> None:
    handles = figure.axes[0].get_legend().legend_handles
    for ax in figure.axes:
        if ax.get_legend() is not None:
            ax.get_legend().remove()
    columns = len(labels) if len(labels) <= 5 else 4
    legend = figure.legend(handles, ["x"] * len(labels), loc="outside lower center", ncols=columns)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def labels_of(runs: Runs) -> list[str]:
    return list(next(iter(runs.values())))


def convergence_panels(runs: Runs, x: str = "oracle_calls") -> Figure:
    figure, panels = new_panels(len(runs), labels_of(runs))
    for ax, (case, row) in zip(panels, runs.items(), strict=True):
        plot.convergence({label: run.result for label, run in row.items()}, x=x, ax=ax)
        ax.set_title(case, parse_math=False)
    share_legend(figure, labels_of(runs))
    return figure


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    escaped = [[cell.replace("|", r"\|") for cell in line] for line in lines]
    return "".join(f"| {' | '.join(line)} |\n" for line in escaped) + "\n"


def case_table(title: str, runs: Runs, cell: Callable[[Run], str]) -> str:
    rows = [[case, *map(cell, row.values())] for case, row in runs.items()]
    return table([title, *labels_of(runs)], rows)


def calls_to_reach(result: Result, target: float) -> float:
    """The oracle calls up to the first iterate with f ≤ target, or infinity."""
    history = result.history
    return history.oracle_calls[history.fun <= target].astype(float).min(initial=math.inf)


def _calls_near_best(row: Mapping[str, Run]) -> list[str]:
    best = min(run.result.fun for run in row.values())
    calls = [calls_to_reach(run.result, best + 0.01 * abs(best)) for run in row.values()]
    return [f"{count:,.0f}" if count < math.inf else "" for count in calls]


def final_value(run: Run) -> str:
    return f"{run.result.fun:.6g}{_MARKS.get(run.result.status, ' ×')}"


def convergence_report(runs: Runs) -> Report:
    tables = case_table("Final f (✓ converged, × failed)", runs, final_value)
    tables += case_table("Final ‖g‖", runs, lambda run: f"{run.result.grad_norm:.1e}")
    rows = [[case, *_calls_near_best(row)] for case, row in runs.items()]
    tables += table(["Calls to within 1% of the least f", *labels_of(runs)], rows)
    return Report({"": convergence_panels(runs)}, tables)
