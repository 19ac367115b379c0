"""`"auto"` for convex problems: MINRES steps, judged by f, with whatever makes them cheap.

Nothing here is public, and any of it may change between releases.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from nmr_array._status import Halt, Status
from nmr_array.backends.types import Array, DType, Operator, RowHessian
from nmr_array.linalg.minres import Ending, Minres
from nmr_array.linalg.sketch import Sketch
from nmr_array.methods.armijo import minimise_along
from nmr_array.methods.base import Method, Step, Stepper
from nmr_array.methods.damping import Damping
from nmr_array.methods.line import Line
from nmr_array.methods.newton_mr import check_inner_ending
from nmr_array.methods.oracle import Iterate, Oracle
from nmr_array.methods.preconditioning import Builder
from nmr_array.methods.refresh import FEW_ITERATIONS, Refresh
from nmr_array.methods.rounding import first_length

# The inner tolerance tightens for as long as no step is cut.
_LOOSEST, _TIGHTEST, _TIGHTEN = 0.3, 0.05, 0.6
_MOST_INNER = 250
# Products in float32 lose about ε·√condition, and a factor's least pivot is about 1/condition.
_LEAST_SINGLE_PIVOT = 1e-7
# Gradients of these sizes need no scaling to be solved for in float32.
_SINGLE_RANGE = (1e-12, 1e12)
# With no penalty, nothing bounds the condition once steps offer less than this share of f(0).
_LEAST_SINGLE_DECREASE = 1e-5
# A preconditioner ages when the damping has changed by this factor.
_DRIFT = 2


@dataclass(frozen=True, kw_only=True)
class ConvexAuto(Method):
    _name = "newton-mr"

    def _begin(self, oracle: Oracle) -> Stepper:
        return _Convex(oracle)


class _Direction(NamedTuple):
    vector: Array
    ending: Ending | None = None
    products: int = 0


class _Convex(Stepper):
    """Steps for any convex problem. A softmax Hessian brings in `_Shortcuts`."""

    is_preconditioned = True

    def __init__(self, oracle: Oracle) -> None:
        super().__init__(oracle)
        self.newton = _Newton()
        self.shortcuts: _Shortcuts | None = None

    def step(self, point: Iterate) -> Step:
        newton, hessian = self.newton, point.evaluation.row_hessian()
        if hessian is None:
            direction = newton.solve(point, point.hessian(), point.x.dtype, _MOST_INNER)
            return newton.search(point, direction)[0]
        if self.shortcuts is None:
            self.shortcuts = _Shortcuts(self.oracle, newton, hessian)
            if point.value > 2 * self.oracle.problem._value_scale():
                # Far out, f is all but piecewise linear and Newton steps crawl; x = 0 is better.
                return newton.search(point, _Direction(self.backend.combine((-1.0, point.x))))[0]
        return self.shortcuts.step(point, hessian)

    def distance(self, point: Iterate) -> float:
        """A bound below the distance to the solution: damped steps are short wherever they are."""
        return math.inf if self.shortcuts and self.shortcuts.was_damped else 0.0


class _Newton:
    """Inexact Newton steps, with an inner tolerance that adapts."""

    def __init__(self) -> None:
        self.inner_rtol = _LOOSEST
        self.least_inner: float = FEW_ITERATIONS
        # g is in the range of H or close to it, so small eigenvalues are real.
        self.rank_tol = 0.0

    def solve(
        self,
        point: Iterate,
        operator: Operator,
        dtype: DType,
        max_inner: float,
        precondition: Operator | None = None,
    ) -> _Direction:
        """H·p = −g, in `dtype`."""
        backend, xp = point.oracle.backend, point.oracle.backend.xp
        b, b_norm = point.grad, point.grad_norm
        is_scaled = dtype != b.dtype and not _SINGLE_RANGE[0] < b_norm < _SINGLE_RANGE[1]
        if is_scaled:
            b, b_norm = backend.combine((1 / b_norm, b)), 1.0
        minres = Minres(
            backend,
            operator,
            xp.astype(b, dtype, copy=False),
            b_norm,
            sign=-1.0,
            precondition=precondition,
            rank_tol=max(self.rank_tol, backend.epsilon(dtype)),
        )
        ending = minres.run(self.inner_rtol, max_inner, stop_on_curvature=True)
        # Solves get no easier as a run goes on. One that ends early has mended only the stiff
        # error that the last step left, so it goes on for a while.
        if ending is Ending.RESIDUAL and (more := self.least_inner - minres.products) > 0:
            later = minres.run(self.inner_rtol / 10, more, stop_on_curvature=True)
            ending = ending if later is Ending.MAX_ITER else later
        self.least_inner = max(FEW_ITERATIONS, 0.8 * minres.products)
        vector = xp.astype(minres.solution(), point.x.dtype, copy=False)
        if is_scaled:
            backend.combine((point.grad_norm, vector), out=vector)
        return _Direction(vector, ending, minres.products)

    def search(
        self, point: Iterate, direction: _Direction, *, trusts_hessian: bool = False
    ) -> tuple[Step, float]:
        """The step, and the decrease of f that the direction's slope offered."""
        backend, p = point.oracle.backend, direction.vector
        line = Line(point, p)
        slope, squared = backend.dots((point.grad, p), (p, p))
        if not -math.inf < slope < 0:
            if direction.ending is Ending.NON_FINITE:
                check_inner_ending(direction.ending)
            # H has vanished along g, so only the line search can tell how far to go.
            length = first_length(point)
            downhill = backend.combine((-length / point.grad_norm, point.grad))
            line, slope = Line(point, downhill), -length * point.grad_norm
        size, trial = minimise_along(line, slope)
        self.inner_rtol = max(self.inner_rtol * _TIGHTEN, _TIGHTEST) if size >= 1 else _LOOSEST
        is_newton = size == 1 and direction.ending is Ending.RESIDUAL
        # A Newton step has pᵀHp = −⟨g, p⟩, but a user's H may be wrong.
        is_sure = line.direction is p and size >= 1 and trusts_hessian
        moments = (size * size * squared, -size * slope) if is_sure else None
        return Step(trial, size, direction.products, is_newton, moments), -slope


class _Shortcuts:
    """Preconditioners, float32 products and damping, each kept only while it helps."""

    def __init__(self, oracle: Oracle, newton: _Newton, hessian: RowHessian) -> None:
        self.oracle = oracle
        self.newton = newton
        self.builder = Builder(oracle.backend, hessian, single=True)
        self.refresh = Refresh(self.builder.data.shape)
        self.damping = Damping(is_needed=not hessian.l2)
        self.was_damped = False
        self.precondition: Operator | None = None
        self.built_l2 = 0.0

    def step(self, point: Iterate, hessian: RowHessian) -> Step:
        try:
            return self._step(point, hessian)
        except Halt as halt:
            # Before giving up, try once in full precision and with a fresh preconditioner.
            if halt.status not in (Status.STALLED, Status.NON_FINITE):
                raise
            if not (self._widen(hessian) or self.refresh.is_stale):
                raise
        self.precondition = None
        return self._step(point, hessian)

    def _widen(self, hessian: RowHessian) -> bool:
        """Give up float32 products, if they are in use."""
        if self.builder.data.dtype == hessian.design.dtype:
            return False
        self.precondition = None
        self.builder = Builder(self.oracle.backend, hessian, single=False)
        return True

    def _prepare(self, point: Iterate, hessian: RowHessian) -> Operator:
        """The Hessian at this point. A new preconditioner is built if one is due."""
        refresh, data = self.refresh, self.builder.data
        # With no penalty and more features than rows, many weights fit equally well. Boosting rare
        # features would pick some that predict badly.
        gentle = not hessian.l2 and data.shape.width > data.shape.rows
        sketch = Sketch(data, hessian, self.damping.choose(point, data, hessian), gentle=gentle)
        if not sketch.l2 / _DRIFT <= self.built_l2 <= sketch.l2 * _DRIFT:
            refresh.age()
            if sketch.l2 == hessian.l2:
                # The damping has ended, and must not live on to hide features from the last steps.
                self.precondition = None
        name = refresh.due() or (refresh.current if self.precondition is None else None)
        if name is not None:
            if name != refresh.current:
                self.newton.least_inner = FEW_ITERATIONS
            self.precondition = None  # its memory is needed
            self.precondition = self.builder.build(name, sketch)
            refresh.built(name)
            self.built_l2, self.newton.rank_tol = sketch.l2, sketch.rounding_eigenvalue
            if sketch.least_pivot < _LEAST_SINGLE_PIVOT and self._widen(hessian):
                del sketch, data
                return self._prepare(point, hessian)
        return self.oracle.counted(sketch.operator())

    def _step(self, point: Iterate, hessian: RowHessian) -> Step:
        operator = self._prepare(point, hessian)
        dtype, max_inner = self.builder.data.dtype, min(self.refresh.patience(), _MOST_INNER)
        direction = self.newton.solve(point, operator, dtype, max_inner, self.precondition)
        del operator
        if self.precondition is not None:
            self.builder.add_mean_step(point.x, direction.vector)
        step, decrease = self.newton.search(point, direction, trusts_hessian=True)

        self.was_damped = self.damping.amount > hessian.l2
        self.damping.observe(step.size, decrease, point.value)
        gain = decrease / point.value if point.value else 0.0
        is_harmful = self.refresh.observe(direction.products, step.size, gain)
        if is_harmful:
            self.precondition = None
        if is_harmful or self._outruns_float32(direction, hessian):
            self._widen(hessian)
        return step

    def _outruns_float32(self, direction: _Direction, hessian: RowHessian) -> bool:
        # H is positive definite, so other endings are the work of rounding.
        is_suspect = direction.ending not in (Ending.RESIDUAL, Ending.MAX_ITER)
        least = 0.0 if hessian.l2 else _LEAST_SINGLE_DECREASE * self.oracle.problem._value_scale()
        return is_suspect or direction.products >= _MOST_INNER or self.damping.decrease < least
