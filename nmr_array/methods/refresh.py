"""Which preconditioner `"auto"` uses, and when it builds it anew.

This is rent or buy. Inner iterations beyond the few that a good preconditioner needs are rent; once
the rent paid, with some more to come, matches a preconditioner's price, it is built. Prices come
from the shape of the data and never from a clock, so a run repeats exactly.
"""

import math

from nmr_array.linalg.preconditioners import MOST_ENTRIES, kinds, product_work
from nmr_array.linalg.sketch import Shape

FEW_ITERATIONS = 3
# Inner solves grow longer as a run goes on, so expect this many times the rent paid so far.
_FORESIGHT = 3
# Once steps offer less than this share of f, few remain.
_ENDGAME = 1e-2
# A preconditioner is blamed after this many steps in a row that the line search cut hard.
_MOST_CUTS = 3
_HARD_CUT = 0.2
# A step size outside these shows a poor direction, and wastes about this many inner iterations.
_SOUND_STEPS = (0.5, 1.9)
_WASTED_STEP = 6


class Refresh:
    def __init__(self, shape: Shape) -> None:
        self.product = product_work(shape)
        self.kinds = {name: k for name, k in kinds(shape).items() if k.entries <= MOST_ENTRIES}
        # Without at least this, a feature in tiny units could be overlooked altogether.
        self.current: str | None = "diagonal"
        # Before the first solve, expect one of a few iterations.
        self.rent = 2.0 * self.product  # since the kind last changed
        self.stale_rent = 0.0  # since the last build, beyond what it then needed
        self.fresh_iterations: float | None = None
        self.cuts = 0
        self.distrust = 1.0
        self.foresight = _FORESIGHT

    @property
    def is_stale(self) -> bool:
        """Whether there is a preconditioner, and it was built at an earlier point."""
        return self.current is not None and self.fresh_iterations is not None

    def _iteration_work(self, name: str | None) -> float:
        return self.product + (self.kinds[name].apply_work if name else 0.0)

    def _upgrades(self) -> dict[str, float]:
        """The rent at which each stronger kind pays."""
        names = list(self.kinds)
        stronger = names[names.index(self.current) + 1 :] if self.current else names
        prices = {
            name: self.distrust
            * (kind.build_work / self.foresight + FEW_ITERATIONS * kind.apply_work)
            for name, kind in self.kinds.items()
            if name in stronger
        }
        # Pass over a kind if a stronger one costs little more.
        return {
            name: price
            for index, (name, price) in enumerate(prices.items())
            if all(3 * price < other for other in list(prices.values())[index + 1 :])
        }

    def due(self) -> str | None:
        """The kind to build now, if any."""
        affordable = [name for name, price in self._upgrades().items() if price <= self.rent]
        if affordable:
            return affordable[-1]
        if (
            self.current
            and self.kinds[self.current].build_work <= min(self.foresight, 2) * self.stale_rent
        ):
            return self.current
        return None

    def built(self, name: str | None) -> None:
        if name != self.current:
            self.rent = 0.0
        self.current, self.stale_rent, self.fresh_iterations = name, 0.0, None

    def age(self) -> None:
        """Take note that the preconditioner no longer fits the Hessian well."""
        self.stale_rent += _WASTED_STEP * self._iteration_work(self.current)

    def patience(self) -> float:
        """The inner iterations after which a stronger kind would have paid."""
        price = min(self._upgrades().values(), default=math.inf)
        return max(10.0, (price - self.rent) / self._iteration_work(self.current) + FEW_ITERATIONS)

    def observe(self, iterations: float, step_size: float, gain: float) -> bool:
        """Take note of a step that offered the share `gain` of f.

        Returns whether the preconditioner does harm, and must go.
        """
        self.foresight = _FORESIGHT if gain > _ENDGAME else 1
        work = self._iteration_work(self.current)
        # Short solves can hide the need, behind many steps that gain little.
        self.rent += max(iterations - FEW_ITERATIONS, 1) * work
        if self.fresh_iterations is None:
            self.fresh_iterations = iterations
        self.stale_rent += max(iterations - self.fresh_iterations, 0) * work
        if not _SOUND_STEPS[0] <= step_size <= _SOUND_STEPS[1]:
            self.age()
        self.cuts = self.cuts + 1 if self.current and step_size < _HARD_CUT else 0
        if self.cuts < _MOST_CUTS:
            return False
        self.distrust *= 10
        self.built(None)
        return True
