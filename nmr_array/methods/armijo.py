"""Backtracking line searches with Armijo's rule, on f or on ‖g‖²."""

import math
from collections.abc import Callable

from nmr_array.methods.line import MAX_TRIALS, Line, stalled
from nmr_array.methods.oracle import Iterate

SUFFICIENT_DECREASE = 1e-4


def backtrack(
    line: Line, accepts: Callable[[float, Iterate], bool], merit: str, alpha: float = 1.0
) -> tuple[float, Iterate]:
    """Halve the step until a finite point is accepted."""
    for _ in range(MAX_TRIALS):
        trial = line.at(alpha)
        if math.isfinite(trial.value) and accepts(alpha, trial) and trial.is_finite:
            return alpha, trial
        alpha /= 2
        if not line.moves(alpha):
            break
    raise stalled(f"No step along the search direction lowers {merit}.")


def lowers_value(line: Line, slope: float, alpha: float, trial: Iterate) -> bool:
    """Armijo's rule on f or, where rounding hides the change of f, on the gradient."""
    origin = line.origin
    change = trial.value - origin.value
    if abs(change) > origin.value_noise:
        return change <= SUFFICIENT_DECREASE * alpha * slope
    # The second test serves steps that are good for f but not for ‖g‖, as preconditioned ones are.
    return trial.grad_norm < origin.grad_norm or abs(line.slope(trial)) < 0.5 * abs(slope)


def armijo_on_value(line: Line, slope: float, alpha: float = 1.0) -> tuple[float, Iterate]:
    """`slope` is ⟨g, p⟩, which is negative."""
    return backtrack(line, lambda size, trial: lowers_value(line, slope, size, trial), "f", alpha)


def armijo_on_gradient(
    line: Line, relative_residual: float, norm: Callable[[Iterate], float]
) -> tuple[float, Iterate]:
    """The paper's rule, ‖g₊‖² ≤ ‖g‖² + 2ρα⟨Hp, g⟩, where ⟨Hp, g⟩ = ‖Hp + g‖² − ‖g‖².

    It is applied to ratios, which neither overflow nor underflow.
    """
    start = norm(line.origin)
    descent = 1 - relative_residual**2

    def accepts(alpha: float, trial: Iterate) -> bool:
        ratio = norm(trial) / start
        return ratio < 1 and ratio**2 <= 1 - 2 * SUFFICIENT_DECREASE * alpha * descent

    return backtrack(line, accepts, "‖g‖")
