"""The scalars of MINRES-QLP: T = QᵀR by reflections from the left, then R·P = L from the right.

T is the (k + 1)×k Lanczos tridiagonal. The iterate is V·y, where y solves R·y = τ. With W = V·P
that is W·μ, where L·μ = τ, and L's last pivot reveals a singular T, which R's pivots do not.
"""

import math
from typing import NamedTuple


def reflection(a: float, b: float) -> tuple[float, float, float]:
    """(c, s, r) such that [c s; s −c]·(a, b) = (r, 0)."""
    r = math.hypot(a, b)
    return (a / r, b / r, r) if r else (-1.0, 0.0, 0.0)


class Column(NamedTuple):
    """A column of R, from two above the diagonal down to it, and its entry of τ."""

    epsilon: float
    delta: float
    gamma: float
    tau: float


class QR:
    """T = QᵀR, a column at a time: `admit` it, then `eliminate` its subdiagonal."""

    def __init__(self, phi: float) -> None:
        self.c, self.s = -1.0, 0.0
        self.phi = phi  # the part of the right-hand side that R cannot match
        self.pivot = 0.0  # the new diagonal entry, before its own reflection
        self._above = (0.0, 0.0)
        self._next_above = (0.0, 0.0)

    def admit(self, alpha: float, beta_next: float) -> None:
        epsilon, delta = self._next_above
        self._above = (epsilon, self.c * delta + self.s * alpha)
        self.pivot = self.s * delta - self.c * alpha
        self._next_above = (self.s * beta_next, -self.c * beta_next)

    def eliminate(self, beta_next: float, rhs_next: float) -> Column:
        self.c, self.s, gamma = reflection(self.pivot, beta_next)
        tau = self.c * self.phi + self.s * rhs_next
        self.phi = self.s * self.phi - self.c * rhs_next
        return Column(*self._above, gamma, tau)


class Corner(NamedTuple):
    """The last two rows of L·μ = τ, less what the final entries of μ contribute.

    Later columns of R change no more of L than this corner, [first 0; below last].
    """

    first: float = 0.0
    below: float = 0.0
    last: float = 0.0
    first_rhs: float = 0.0
    last_rhs: float = 0.0

    def extend(self, column: Column) -> tuple["Corner", tuple[float, float, float, float], float]:
        """The next corner, the two reflections that make it, and the entry of μ now final."""
        c1, s1, final_pivot = reflection(self.first, column.epsilon)
        final = self.first_rhs / final_pivot if final_pivot else 0.0
        below_final = c1 * self.below + s1 * column.delta
        c2, s2, first = reflection(self.last, s1 * self.below - c1 * column.delta)
        gamma = -c1 * column.gamma
        corner = Corner(
            first=first,
            below=s2 * gamma,
            last=-c2 * gamma,
            first_rhs=self.last_rhs - below_final * final,
            last_rhs=column.tau - s1 * column.gamma * final,
        )
        return corner, (c1, s1, c2, s2), final

    def solve(self, singular: bool = False) -> tuple[float, float, float]:
        """The last two entries of μ, and what is left unmatched if the last pivot counts as 0."""
        first = self.first_rhs / self.first if self.first else 0.0
        rest = self.last_rhs - self.below * first
        return (first, 0.0, rest) if singular or not self.last else (first, rest / self.last, 0.0)
