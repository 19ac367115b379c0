"""Users' matrices, in any of the forms we accept, as operators on a back end."""

from typing import Any

from nmr_array._checks import checked_matrix, symmetry_tolerance
from nmr_array._guards import guarded_operator
from nmr_array.backends.arrays import is_sparse
from nmr_array.backends.portable import Backend
from nmr_array.backends.types import DType, Operator


def is_matrix_free(given: Any) -> bool:
    return hasattr(given, "matvec") or callable(given)


def as_operator(backend: Backend, name: str, given: Any, size: int, dtype: DType) -> Operator:
    """A symmetric array, sparse matrix, `LinearOperator` or function, of order `size`."""
    matrix = given if is_matrix_free(given) else checked_matrix(name, given)
    shape = tuple(getattr(matrix, "shape", (size, size)))
    if shape != (size, size):
        raise ValueError(f"{name} must have the shape ({size}, {size}), not {shape}")
    if is_matrix_free(given):
        return guarded_operator(backend, f"{name}'s product", getattr(given, "matvec", given))
    rounding = symmetry_tolerance(matrix)
    if is_sparse(matrix):
        largest, skew = (abs(m.data).max(initial=0.0) for m in (matrix, matrix - matrix.T))
        matrix = backend.sparse_matrix(matrix.astype(dtype, copy=False))
    else:
        matrix = backend.asarray(matrix, dtype)
        largest, skew = _largest_and_skew(backend.xp, matrix)
    if skew > rounding * largest:
        raise ValueError(f"{name} must be symmetric, but differs from its transpose by {skew:.3g}")

    def apply(v: Any, out: Any) -> None:
        out[...] = matrix @ v

    return apply


def _largest_and_skew(xp: Any, matrix: Any) -> tuple[float, float]:
    """max |A| and max |A − Aᵀ|, by bands of rows, so that no second matrix is needed."""
    size = matrix.shape[0]
    largest = skew = 0.0
    band = max(2**20 // max(size, 1), 1)
    for first in range(0, size, band):
        rows = slice(first, min(first + band, size))
        largest = max(largest, float(xp.max(xp.abs(matrix[rows, :]))))
        skew = max(skew, float(xp.max(xp.abs(matrix[rows, :] - matrix[:, rows].T))))
    return largest, skew
