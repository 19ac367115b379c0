"""A second opinion on convergence, for a softmax.

On badly scaled data a run with no preconditioner never meets the soft directions, so its steps
cannot tell that much is left to gain along them. Newton's decrement, ½⟨g, H⁻¹g⟩, can.
"""

from nmr_array.backends.types import Operator
from nmr_array.linalg.preconditioners import MOST_ENTRIES, kinds, product_work
from nmr_array.linalg.sketch import Sketch
from nmr_array.methods.oracle import Iterate
from nmr_array.methods.preconditioning import Builder

# The check may cost this many products, or a few milliseconds' work if that is more.
_PRODUCTS, _LEAST_WORK = 20, 1e8


class Decrement:
    def __init__(self) -> None:
        self.inverse: Operator | None = None

    def exceeds(self, point: Iterate, limit: float) -> bool:
        """Whether f can still fall by more than `limit`, as far as H's structure shows."""
        hessian = point.evaluation.row_hessian()
        if hessian is None:
            return False
        # An older inverse is good enough to say yes again.
        if self.inverse is not None and _decrement(point, self.inverse) > limit:
            return True
        builder = Builder(point.oracle.backend, hessian, single=False)
        allowed = max(_PRODUCTS * product_work(builder.data.shape), _LEAST_WORK)
        *_, strongest = (
            name
            for name, kind in kinds(builder.data.shape).items()
            if not kind.entries or (kind.entries <= MOST_ENTRIES and kind.build_work <= allowed)
        )
        self.inverse = builder.build(strongest, Sketch(builder.data, hessian))
        return _decrement(point, self.inverse) > limit


def _decrement(point: Iterate, inverse: Operator) -> float:
    backend = point.oracle.backend
    step = backend.empty(point.x.shape, point.x.dtype)
    inverse(point.grad, step)
    return 0.5 * backend.dot(point.grad, step)
