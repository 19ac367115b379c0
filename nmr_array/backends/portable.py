"""Every operation that the library needs of a device, in the array API.

These are the definitions. The CPU and CUDA back ends subclass `Backend` and replace operations
with fused kernels. Vectors are flat, contiguous, and of one dtype within a call; sums accumulate
in float64.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import array_api_compat.numpy as numpy_namespace
import numpy as np
import scipy.sparse

from nmr_array.backends import mixture, rows
from nmr_array.backends.arrays import to_numpy
from nmr_array.backends.design import Design, HostMatrix, MatrixDesign
from nmr_array.backends.types import (
    Array,
    Curvature,
    DType,
    LanczosSums,
    MixtureMap,
    Operator,
    Rescale,
    SecondOrder,
    SigmoidTerms,
    SoftmaxTerms,
)

T = TypeVar("T")

# Outside this range a sum of squares may have overflowed, or lost terms to underflow.
SAFE_SQUARES = (1e-280, 1e280)


class Backend:
    """A device, its array namespace, and the operations on it."""

    kernels = False
    # When several processes run one solve in step: this one's number, and whether it decides.
    rank = 0
    leads = True

    def __init__(self, xp: Any, device: Any, name: str = "cpu") -> None:
        self.xp = xp
        self.device = device  # as the namespace spells it
        self.name = name  # as users spell it: "cpu", "cuda:0"

    def describe(self) -> str:
        """Which code does the work, for people."""
        return "portable code"

    def activate(self) -> AbstractContextManager[object]:
        """Operations run inside this context, which makes the device current. It may nest."""
        return nullcontext()

    def synchronize(self) -> None:
        """Wait for queued work."""

    def agree(self, value: T) -> T:
        """`value` as the deciding process has it, when several run one solve in step."""
        return value

    def anyone(self, flag: bool) -> bool:
        """Whether `flag` is true in any of the processes that run this solve."""
        return flag

    def total(self, array: Array) -> Array:
        """A host or device array summed, in place, over the processes that run this solve."""
        return array

    # Arrays

    def asarray(self, array: Array, dtype: DType | None = None) -> Array:
        """An array of any kind, contiguous and on this device. It may share the input's memory."""
        if getattr(array, "device", None) != self.device or isinstance(array, np.ndarray):
            array = np.require(to_numpy(array), requirements=("C", "A"))
        array = self.xp.asarray(array, device=self.device)
        return array if dtype is None else self.xp.astype(array, dtype, copy=False)

    def empty(self, shape: int | tuple[int, ...], dtype: DType) -> Array:
        return self.xp.empty(shape, dtype=dtype, device=self.device)

    def zeros(self, shape: int | tuple[int, ...], dtype: DType) -> Array:
        return self.xp.zeros(shape, dtype=dtype, device=self.device)

    def copy(self, array: Array) -> Array:
        return self.xp.asarray(array, copy=True)

    def epsilon(self, dtype: DType) -> float:
        return float(self.xp.finfo(dtype).eps)

    def sparse_matrix(self, matrix: scipy.sparse.csr_array) -> Any:
        """A canonical host matrix as one that multiplies this device's arrays."""
        return matrix if self.xp is numpy_namespace else HostMatrix(self, matrix)

    def design(self, matrix: Any, dtype: DType, intercept: bool) -> Design:
        """Lay out checked data, a dense array of any kind or a canonical host CSR matrix.

        Sparse values are of `dtype` already. `matrix` is borrowed and never written to.
        """
        if scipy.sparse.issparse(matrix):
            return MatrixDesign(self, self.sparse_matrix(matrix), intercept)
        return MatrixDesign(self, self.asarray(matrix, dtype), intercept)

    # Vectors

    def dots(self, *pairs: tuple[Array, Array]) -> tuple[float, ...]:
        """Up to four inner products of vectors of one length, for one read by the host."""
        xp = self.xp
        sums = [
            xp.astype(a, xp.float64, copy=False) @ xp.astype(b, xp.float64, copy=False)
            for a, b in pairs
        ]
        return tuple(to_numpy(xp.stack(sums)).tolist())

    def dot(self, a: Array, b: Array) -> float:
        return self.dots((a, b))[0]

    def norm(self, v: Array, squared: float | None = None) -> float:
        """‖v‖ at any scale. `squared` is ⟨v, v⟩, if the caller has it."""
        if squared is None:
            squared = self.dot(v, v)
        low, high = SAFE_SQUARES
        if low < squared < high or math.isnan(squared) or v.dtype != self.xp.float64:
            return math.sqrt(squared)
        scale = 2.0**600 if squared <= low else 2.0**-600
        scaled = self.combine((scale, v))
        return math.sqrt(self.dot(scaled, scaled)) / scale

    def combine(self, *terms: tuple[float, Array], out: Array | None = None) -> Array:
        """The sum of one to three terms (number, vector). `out` may be one of the vectors."""
        (factor, vector), *others = terms
        total = float(factor) * vector
        for factor, vector in others:
            total += float(factor) * vector
        if out is None:
            return total
        out[...] = total
        return out

    def lanczos_step(
        self,
        w: Array,
        v: Array,
        u: Array,
        u_previous: Array,
        beta: float,
        *,
        preconditioned: tuple[Operator, Array] | None = None,
        remainder: tuple[Array, float] | None = None,
    ) -> LanczosSums:
        """Orthogonalise w = A·v in place: w −= β·u_previous, α = ⟨v, w⟩, w −= α·u.

        Without a preconditioner `u` is `v`, and β² = ⟨w, w⟩. With `preconditioned` = (M, z),
        z = M·w and β² = ⟨w, z⟩. With `remainder` = (r, t) instead, r −= t·v as well.
        """
        alpha = self.subtract_dot(w, beta, u_previous, v)
        if preconditioned is not None:
            precondition, z = preconditioned
            self.combine((1.0, w), (-alpha, u), out=w)
            precondition(w, z)
            return LanczosSums(alpha, self.dot(w, z))
        beta_squared = self.subtract_dot(w, alpha, u, w)
        if remainder is None:
            return LanczosSums(alpha, beta_squared)
        r, t = remainder
        return LanczosSums(alpha, beta_squared, self.subtract_dot(r, t, v, w), self.dot(r, r))

    def subtract_dot(self, w: Array, factor: float, u: Array, other: Array) -> float:
        """w −= factor·u, then ⟨w, other⟩."""
        return self.dot(self.combine((1.0, w), (-factor, u), out=w), other)

    def minres_update(
        self,
        v: Array,
        older: Array,
        old: Array,
        x: Array,
        weights: tuple[float, float, float],
        step: float,
        rescale: Rescale,
    ) -> None:
        """older = `weights` · (v, old, older); x += step · older."""
        self.combine(*zip(weights, (v, old, older), strict=True), out=older)
        self.combine((1.0, x), (step, older), out=x)
        self._rescale(rescale)

    def qlp_update(
        self,
        v: Array,
        older: Array,
        old: Array,
        x: Array,
        rotations: tuple[float, float, float, float],
        step: float,
        rescale: Rescale,
    ) -> None:
        """Reflect (older, v) by (c₁, s₁), and add `step` times the first, now final, to x.

        Then reflect `old` and the second by (c₂, s₂), into `old` and `older`.
        """
        c1, s1, c2, s2 = rotations
        self.combine((1.0, x), (step, self.combine((c1, older), (s1, v))), out=x)
        newest = self.combine((s1, older), (-c1, v))
        self.combine((s2, old), (-c2, newest), out=older)
        self.combine((c2, old), (s2, newest), out=old)
        self._rescale(rescale)

    def _rescale(self, rescale: Rescale) -> None:
        for vector in (rescale.w, rescale.z):
            if vector is not None:
                self.combine((rescale.factor, vector), out=vector)

    # Losses: each is one read by the host. Logits are (rows, vectors), and are left as they were.

    def softmax_terms(
        self,
        logits: Array,
        labels: Array,
        row_weights: Array | None,
        reference: bool,
        weights: Array,
        l2: float,
    ) -> SoftmaxTerms:
        """Cross-entropy + ½·l2·‖weights‖². With `reference`, one more class has the logit 0.

        `labels` are int32 class numbers; `weights` is flat.
        """
        terms = rows.softmax_terms(self.xp, logits, labels, row_weights, reference)
        penalty = 0.5 * l2 * self.dot(weights, weights) if l2 else 0.0
        return terms._replace(value=terms.value + penalty)

    def mixture_terms(self, logits: Array, offsets: Array) -> tuple[float, Array]:
        """−Σ log Σ exp(logits + offsets), and the responsibilities."""
        return rows.mixture_terms(self.xp, logits, offsets)

    def sigmoid_terms(
        self, logits: Array, targets: Array, x: Array, penalty: float
    ) -> SigmoidTerms:
        """Σ(target − σ(logit))² + penalty·Σx²/(1 + x²). `targets` are int32, 0 or 1."""
        return rows.sigmoid_terms(self.xp, logits, targets, x, penalty)

    def row_sums(self, table: Array) -> Array:
        """For rows this short, a product is several times as fast as `sum`."""
        return table @ (self.zeros(table.shape[1], table.dtype) + 1)

    def curve(self, curvature: Curvature, v: Array, out: Array) -> None:
        """The row step of a product on its own, for flat v and out of the factors' size."""
        z = self.xp.reshape(self.copy(v), curvature.factors.shape)
        out[...] = self.xp.reshape(rows.curve(self.xp, curvature, z), (-1,))

    # The mixture's p×p products. Its x is K − 1 weight logits, then the K means.

    def mixture_map(self, precisions: Array, centre: Array, x: Array) -> MixtureMap:
        return mixture.linear_map(self.xp, precisions, centre, x)

    def mixture_push(self, at: MixtureMap, v: Array) -> Array:
        """The change of the coefficients along `v`: J·v."""
        return mixture.push(self.xp, at, v)

    def mixture_pull(
        self, at: MixtureMap, sums: Array, scale: float, second: SecondOrder | None, out: Array
    ) -> None:
        """out = scale · Jᵀ·sums, plus the second-order terms."""
        out[...] = mixture.pull(self.xp, at, sums, scale, second)
