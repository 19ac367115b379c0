"""Softmax regression: f = Σᵢ wᵢ·(log Σ꜀ exp zᵢ꜀ − zᵢ,ᵧ) + ½·l2·‖W‖², for z = X·W + b."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from nmr_array._checks import (
    check_finite,
    check_flag,
    check_number,
    checked_matrix,
    is_single,
    one_per_row,
    real_array,
    working_dtype,
)
from nmr_array.backends.arrays import converter_like, is_device_sparse, is_sparse, to_numpy
from nmr_array.backends.design import Design
from nmr_array.backends.devices import backend_of
from nmr_array.backends.portable import Backend
from nmr_array.backends.types import Array, Curvature, Operator, RowHessian, SoftmaxTerms
from nmr_array.problems.data_problem import DataProblem, LinearEvaluation, Tally

# With more of its columns in use than this, a matrix is not worth copying without the rest.
_MOST_USED_SHARE = 0.75


class _Data(NamedTuple):
    design: Design
    labels: Array
    row_weights: Array | None


class Softmax(DataProblem[_Data]):
    """Summed cross-entropy + ½·`l2`·‖W‖², with an unpenalised intercept if one is asked for.

    `X` is dense or sparse, NumPy, SciPy or CuPy. It is borrowed: do not change it while the
    problem is in use. With `reference_class` the last class has the logit 0, so there are C − 1
    weight vectors; otherwise C. x is the (features, vectors) weights, row-major, then the
    intercepts.
    """

    convex = True

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        l2: float = 0.0,
        intercept: bool = False,
        sample_weight: Any = None,
        reference_class: bool = True,
    ) -> None:
        self._l2 = check_number("l2", l2)
        self._intercept = check_flag("intercept", intercept)
        self._reference = check_flag("reference_class", reference_class)
        super().__init__(X, checked_matrix("X", X))
        n_rows = self._matrix.shape[0]
        self._row_weights = _checked_weights(sample_weight, n_rows)
        if (weights := self._row_weights) is not None:
            lightest = weights[weights > 0].min(initial=math.inf)
            self._whole = Tally(n_rows, float(weights.sum()), float(lightest))
        self._set_classes(*_encode(one_per_row("y", y, n_rows)))

    def _set_classes(self, classes: np.ndarray, labels: np.ndarray) -> None:
        self._classes = classes
        self._labels = labels.astype(np.int32)
        self._vectors = max(len(classes) - self._reference, 0)
        self.dim = (self._matrix.shape[1] + self._intercept) * self._vectors

    @property
    def classes(self) -> np.ndarray:
        """The distinct labels, sorted."""
        return self._classes.copy()

    def _lay_out(self) -> _Data:
        backend, dtype, weights = self._backend, self._dtype(), self._row_weights
        return _Data(
            backend.design(self._matrix, dtype, self._intercept),
            backend.asarray(self._labels),
            None if weights is None else backend.asarray(weights, dtype),
        )

    def _evaluate(self, x: Array) -> _SoftmaxEvaluation:
        if self.dim == 0:
            self._check_solvable()
        return _SoftmaxEvaluation(self, x)

    def _check_solvable(self) -> None:
        super()._check_solvable()
        if len(self._classes) < 2:
            raise ValueError(f"y has one class, {self._classes.tolist()[0]!r}; a fit needs two")
        if self.dim == 0:
            raise ValueError("X has no columns, and there is no intercept to fit")
        if self._value_scale() == 0:
            raise ValueError("every sample_weight is zero")

    def _value_scale(self) -> float:
        """f at x = 0."""
        return self._whole.weight * math.log(max(len(self._classes), 1))

    def _narrowed(self, x: Array) -> tuple[Self, Array, Callable[[Array], Array]] | None:
        """Weights of empty columns stay at 0. With hashed features they can be most of x."""
        matrix, vectors = self._matrix, self._vectors
        if not is_sparse(matrix):
            return None
        is_used = np.zeros(matrix.shape[1] + self._intercept, bool)
        is_used[matrix.indices] = True
        is_used[matrix.shape[1] :] = True
        if not matrix.nnz or is_used.mean() > _MOST_USED_SHARE:
            return None
        table = to_numpy(x).reshape(-1, vectors)
        if np.count_nonzero(table) > np.count_nonzero(table[is_used]):
            return None
        narrow = self._placed(self._backend)
        narrow._matrix = matrix[:, np.flatnonzero(is_used[: matrix.shape[1]])]
        narrow._set_classes(self._classes, self._labels)

        def widen(weights: Array) -> Array:
            host = to_numpy(weights).reshape(-1, vectors)
            whole = np.zeros((len(is_used), vectors), host.dtype)
            whole[is_used] = host
            return whole.ravel()

        return narrow, table[is_used].ravel(), widen

    def _remark(self, value: float) -> str:
        # A row on the wrong side would alone cost its weight times log 2.
        if self._l2 == 0 and value < 0.99 * self._whole.lightest * math.log(2):
            return (
                "The data is separable, so no finite weights minimise f, and their size depends "
                "on the tolerance: a penalty (l2 > 0) gives a unique answer."
            )
        return ""

    def _settings(self) -> dict[str, Any]:
        own = {"l2": self._l2, "intercept": self._intercept, "reference_class": self._reference}
        return super()._settings() | own

    def _tally(self) -> Tally:
        return self._whole._replace(classes=self._classes)

    def _as_share(self, tallies: Sequence[Tally], *, penalised: bool) -> Self:
        share = super()._as_share(tallies, penalised=penalised)
        classes = _merged([tally.classes for tally in tallies])
        numbers = np.searchsorted(classes, self._classes.astype(classes.dtype))
        share._set_classes(classes, numbers[self._labels])
        share._layouts = {}  # they hold the old class numbers
        return share

    def coefficients(self, x: Array) -> tuple[Array, Array]:
        """The weights, (vectors, features), and the intercepts, which are zeros if there are none.

        Without a reference class the intercepts sum to zero.
        """
        array = real_array("x", x)
        backend, restore = backend_of(array, kernels=False), converter_like(x)
        with backend.activate():
            weights, intercepts = self._unpack(backend, array, is_single(array))
            return restore(backend.copy(backend.asarray(weights.T))), restore(intercepts)

    def _unpack(self, backend: Backend, x: Array, single: bool) -> tuple[Array, Array]:
        self._shaped(tuple(x.shape))
        xp, n_features = backend.xp, self._matrix.shape[1]
        x = backend.asarray(x, working_dtype(xp, single))
        table = xp.reshape(x, (n_features + self._intercept, self._vectors))
        if not self._intercept:
            return table, backend.zeros(self._vectors, x.dtype)
        intercepts = table[-1, :]
        return table[:-1, :], intercepts - (0.0 if self._reference else xp.mean(intercepts))

    def _scores(self, x: Array, X: Any) -> tuple[Backend, Array]:
        """The logits of every class, on the device that holds `X`."""
        matrix, array = checked_matrix("X", X), real_array("x", x)
        if matrix.shape[1] != self._matrix.shape[1]:
            raise ValueError(
                f"X has {matrix.shape[1]} columns, but the problem has {self._matrix.shape[1]}"
            )
        check_finite("x", array)
        backend = backend_of(X if is_device_sparse(X) else matrix, kernels=False)
        with backend.activate():
            weights, intercepts = self._unpack(backend, array, is_single(matrix))
            place = backend.sparse_matrix if is_sparse(matrix) else backend.asarray
            matrix = place(matrix)
            if matrix.dtype != weights.dtype:
                matrix = backend.xp.astype(matrix, weights.dtype)
            scores = matrix @ weights + intercepts
            if self._reference:
                reference = backend.zeros((matrix.shape[0], 1), scores.dtype)
                scores = backend.xp.concat([scores, reference], axis=1)
        return backend, scores

    def predict_proba(self, x: Array, X: Any) -> Array:
        """The probability of each of `classes` for each row of `X`, in X's kind of array."""
        backend, scores = self._scores(x, X)
        xp = backend.xp
        with backend.activate():
            exponentials = xp.exp(scores - xp.max(scores, axis=1, keepdims=True))
            return converter_like(X)(exponentials / xp.sum(exponentials, axis=1, keepdims=True))

    def predict(self, x: Array, X: Any) -> np.ndarray:
        """The likeliest label for each row of `X`. Labels may be text, so this is NumPy."""
        backend, scores = self._scores(x, X)
        with backend.activate():
            return self._classes[to_numpy(backend.xp.argmax(scores, axis=1))]


class _SoftmaxEvaluation(LinearEvaluation):
    def __init__(self, problem: Softmax, x: Array) -> None:
        super().__init__(problem._data.design, problem._vectors, x)
        self.problem = problem
        self.l2 = problem._l2 if problem._penalised else 0.0

    def moved(self, x: Array) -> Self:
        return type(self)(self.problem, x)

    @cached_property
    def terms(self) -> SoftmaxTerms:
        problem = self.problem
        _, labels, row_weights = problem._data
        weights = self.x[: self.design.n_features * self.vectors]
        return self.design.backend.softmax_terms(
            self.logits, labels, row_weights, problem._reference, weights, self.l2
        )

    @property
    def value(self) -> float:
        return self.terms.value

    @cached_property
    def grad(self) -> Array:
        return self.pull_back(self.terms.slopes, self.l2)

    def hessian(self) -> Operator:
        curvature = Curvature(self.terms.probabilities, 1.0, -1.0, self.problem._data.row_weights)
        return partial(self.design.product, curvature, self.l2)

    def row_hessian(self) -> RowHessian:
        problem, probabilities = self.problem, self.terms.probabilities
        weights = problem._data.row_weights
        return RowHessian(self.design, probabilities, weights, problem._l2, not problem._reference)

    def gauss_newton(self) -> Operator:
        return self.hessian()

    def remark(self) -> str:
        return self.problem._remark(self.value)


def _encode(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted classes, and each row's class number."""
    if y.dtype.kind == "c":
        raise TypeError("y must hold labels, not complex numbers")
    if y.dtype.kind == "f":
        check_finite("y", y)
    if y.dtype == object and any(label is None or label != label for label in y):
        raise ValueError("y has a missing label (None or NaN)")
    try:
        return np.unique(y, return_inverse=True)
    except TypeError as error:
        raise TypeError(f"the labels in y must be of one type: {error}") from None


def _merged(shares: list[np.ndarray]) -> np.ndarray:
    """The classes of all shares. One with no rows has no say in their type."""
    held = [classes for classes in shares if len(classes)] or shares[:1]
    # NumPy would turn numbers into text.
    kinds = {"f" if c.dtype.kind in "biu" else c.dtype.kind for c in held if c.dtype != object}
    if len(kinds) > 1:
        types = " and ".join(sorted({str(classes.dtype) for classes in held}))
        raise ValueError(f"the ranks disagree on the type of the labels: {types}")
    return _encode(np.concatenate(held))[0]


def _checked_weights(sample_weight: Any, n_rows: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    given = real_array("sample_weight", sample_weight)
    weights = one_per_row("sample_weight", given, n_rows).astype(np.float64)
    check_finite("sample_weight", weights)
    if np.any(weights < 0):
        raise ValueError(f"sample_weight is negative, first at [{np.argmax(weights < 0)}]")
    return weights
