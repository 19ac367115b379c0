"""A softmax Hessian in the forms that speed a solve: in float32, its diagonal, a sample of rows."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nmr_array.backends.arrays import to_numpy
from nmr_array.backends.design import Design
from nmr_array.backends.portable import Backend
from nmr_array.backends.types import Array, Curvature, DType, Operator, RowHessian

# Sampled rows are made dense this many numbers at a time.
_CHUNK_ENTRIES = 2**21
# This many epsilons of a sum of squares are rounding.
_ROUNDINGS = 16
_EVEN_SHARE = 0.25
_SAFETY = 1e-8


class Shape(NamedTuple):
    """The size of the whole problem, over every process."""

    rows: int
    width: int
    vectors: int
    sparse_entries: int
    dense_entries: int

    @property
    def dim(self) -> int:
        return self.width * self.vectors


class SketchData:
    """The forms of the data that do not change from point to point."""

    def __init__(self, backend: Backend, hessian: RowHessian, *, single: bool) -> None:
        """With `single`, products and preconditioners are in float32 whatever the data is."""
        xp, design = backend.xp, hessian.design
        self.backend = backend
        self.dtype = xp.float32 if single else design.dtype
        self.design = design
        if design.dtype != self.dtype:
            self.design = design.map_entries(lambda entries: xp.astype(entries, xp.float32))
        self.row_weights = None if hessian.row_weights is None else self.cast(hessian.row_weights)
        self.l2, self.sums_to_one = hessian.l2, hessian.sums_to_one
        is_sparse = design.entries < design.n_rows * design.n_features
        counts = [design.n_rows, design.entries * is_sparse, design.entries * (not is_sparse)]
        rows, sparse, dense = backend.total(np.array(counts, np.int64)).tolist()
        self.shape = Shape(rows, design.width, hessian.probabilities.shape[1], sparse, dense)

    def cast(self, array: Array) -> Array:
        return self.backend.xp.astype(array, self.dtype, copy=False)

    def table(self, flat: Array) -> Array:
        return self.backend.xp.reshape(flat, (self.shape.width, -1))

    @cached_property
    def squared(self) -> Design:
        return self.design.map_entries(lambda entries: entries * entries)

    def column_sums(self, design: Design, factors: Array) -> Array:
        """Aᵀ·factors over every process, as a table of features and classes."""
        out = self.backend.empty(self.shape.width * factors.shape[1], self.dtype)
        design.adjoint(factors, 0.0, self.backend.zeros(out.shape, out.dtype), out)
        return self.table(self.backend.total(out))

    @cached_property
    def draws(self) -> np.ndarray:
        """A uniform number for each row, which is in a sample if its chance exceeds that."""
        rng = np.random.default_rng(self.backend.rank)
        return rng.random(self.design.n_rows, np.float32) + 2.0**-25


class Sketch:
    """The Hessian at one point, with a penalty of at least `damping`.

    With `gentle`, preconditioners tame only what is stiffer than the average feature.
    """

    def __init__(
        self, data: SketchData, hessian: RowHessian, damping: float = 0.0, *, gentle: bool = False
    ) -> None:
        self.gentle = gentle
        self.data = data
        self.backend = data.backend
        self.shape = data.shape
        self.probabilities = data.cast(hessian.probabilities)
        self.l2 = max(data.l2, damping)
        self.least_pivot = 1.0  # of any factor made from this sketch

    @cached_property
    def penalties(self) -> Array:
        """The penalty that preconditioners assume: a column, with 0 for the intercept."""
        column = self.backend.zeros((self.shape.width, 1), self.data.dtype)
        features = slice(0, self.data.design.n_features)
        column[features, :] = self.l2
        if self.gentle:
            column[features, :] += self.backend.xp.mean(self.data_diagonal[features, :])
        return column

    def operator(self) -> Operator:
        backend, data = self.backend, self.data
        curvature = Curvature(self.probabilities, 1.0, -1.0, data.row_weights)
        ridge = self.l2 if backend.leads else 0.0

        def apply(v: Array, out: Array) -> None:
            data.design.product(curvature, ridge, v, out)
            backend.total(out)

        return apply

    @cached_property
    def variances(self) -> Array:
        """wᵢ·qᵢ꜀·(1 − qᵢ꜀): each row's curvature along each class."""
        variances = 1 - self.probabilities
        variances *= self.probabilities
        if self.data.row_weights is not None:
            variances *= self.data.row_weights[:, None]
        return variances

    @cached_property
    def data_diagonal(self) -> Array:
        return self.data.column_sums(self.data.squared, self.variances)

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal, as a table."""
        return self._regularised(self.data_diagonal)

    def _regularised(self, table: Array) -> Array:
        """A diagonal with the penalty, and with 1 where there is no curvature at all."""
        xp = self.backend.xp
        table = table + self.penalties
        if self.l2 < _least_curvature(xp, table.dtype):
            return xp.where(table > _least_curvature(xp, table.dtype), table, 1.0)
        table[-1, :] += _least_curvature(xp, table.dtype)
        return table

    def centred_diagonal(self) -> tuple[Array, Array]:
        """The features' curvature-weighted means, and the diagonal once they are taken away."""
        xp, squares = self.backend.xp, self.data_diagonal
        sums = self.data.column_sums(self.data.design, self.variances)
        counts = sums[-1, :]
        total = xp.sum(counts) + xp.finfo(counts.dtype).smallest_normal
        means = self.backend.row_sums(sums) / total
        means[-1] = 0
        # Σh(a − μ)² = Σha² − 2μ·Σha + μ²·Σh, in place, since these tables are as large as x.
        centred = means[:, None] * (-0.5 * counts)
        centred += sums
        centred *= -2 * means[:, None]
        centred += squares
        rounding = _ROUNDINGS * self.backend.epsilon(counts.dtype) * squares
        return means[:-1], self._regularised(xp.maximum(centred, rounding))

    def ridge(self) -> np.ndarray:
        """What a factor adds to the diagonal of a sample's Hessian: a table on the host."""
        return to_numpy(self.penalties + self._safety * self.data_diagonal)

    @property
    def _safety(self) -> float:
        """The share of the diagonal that factors add: a sample can miss a direction."""
        return _SAFETY if self.data.l2 else self.backend.epsilon(self.data.dtype) ** 0.5

    @property
    def rounding_eigenvalue(self) -> float:
        """What a factor from this sketch makes of an eigenvalue of H that is only rounding."""
        if self.data.l2:
            return 0.0
        return 4 * self.backend.epsilon(self.data.dtype) / self.least_pivot

    def importance(self, by_class: bool) -> np.ndarray:
        """Each row's share of the curvature, features scaled alike: (classes or 1, rows).

        A row with a rare feature counts for much, so that a sample does not miss the feature.
        """
        xp = self.backend.xp
        inverse = 1 / self.diagonal
        scores = self.data.squared.forward(xp.reshape(inverse, (-1,)), self.shape.vectors)
        scores *= self.variances
        totals = xp.sum(self.data_diagonal * inverse, axis=0)
        if not by_class:
            scores, totals = self.backend.row_sums(scores)[:, None], xp.sum(totals, keepdims=True)
        return to_numpy(scores).T / np.maximum(to_numpy(totals), 1e-30)[:, None]

    def sample(
        self, importance: np.ndarray, size: int, breadth: int, dtype: DType
    ) -> Iterator[tuple[Array, Array, Array]]:
        """About `size` rows in chunks: the rows of A, their probabilities, and their weights.

        Weighted sums over them estimate sums over all rows. The caller widens each row to
        `breadth` numbers. The draw is seeded, so a run repeats exactly.
        """
        backend, xp, design = self.backend, self.backend.xp, self.data.design
        # The even share stands in for the many rows that matter only together.
        chances = size * importance + _EVEN_SHARE * size / self.shape.rows
        if size >= self.shape.rows:
            chances[...] = 1
        chosen = np.flatnonzero(self.data.draws < chances)
        boosts = 1 / np.minimum(chances[chosen], 1)
        step = max(_CHUNK_ENTRIES // breadth, 1)
        for first in range(0, len(chosen), step):
            part = chosen[first : first + step]
            numbers = backend.asarray(part)
            rows = backend.empty((len(part), design.width), dtype)
            rows[:, : design.n_features] = xp.astype(design.dense_rows(part), dtype, copy=False)
            if design.intercept:
                rows[:, -1] = 1
            weights = backend.asarray(boosts[first : first + step], dtype)
            if self.data.row_weights is not None:
                weights = weights * xp.take(self.data.row_weights, numbers)
            yield rows, xp.astype(xp.take(self.probabilities, numbers, axis=0), dtype), weights


def _least_curvature(xp: Any, dtype: DType) -> float:
    """Its inverse is still far from overflow."""
    return float(xp.finfo(dtype).smallest_normal) ** 0.8
