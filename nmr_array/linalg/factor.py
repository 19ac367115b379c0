"""The inverse Cholesky factor of a small matrix that is positive definite but for rounding."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

# With a unit diagonal: what is added to it, and the least pivot that float32 can be trusted with.
_JITTER = {"float32": 1e-6, "float64": 1e-12}
_LEAST_SINGLE_PIVOT = 1e-4


class NeedsDouble(Exception):
    """The matrix is too ill-conditioned to be formed and factored in float32."""


class InverseFactor(NamedTuple):
    matrix: np.ndarray  # F, such that FᵀF is the inverse
    least_pivot: float  # once the diagonal is scaled to 1: about 1/condition


def inverse_factor(matrix: np.ndarray, ridge: np.ndarray) -> InverseFactor | None:
    """That of matrix + diag(ridge), or None if float32 will not do. `matrix` is overwritten."""
    is_single = matrix.dtype == np.float32
    diagonal = np.einsum("ii->i", matrix)
    diagonal += ridge
    if not np.isfinite(diagonal).all():
        if is_single:
            return None
        matrix[...] = 0
    scales = 1 / np.sqrt(np.where(diagonal > np.finfo(matrix.dtype).tiny ** 0.8, diagonal, 1))
    matrix *= scales
    matrix *= scales[:, None]
    factorise, invert = scipy.linalg.get_lapack_funcs(("potrf", "trtri"), (matrix,))
    jitter = _JITTER[matrix.dtype.name]
    while True:
        diagonal[...] = 1 + jitter
        upper, failed = factorise(matrix.T, lower=False, clean=True)
        pivot = 0.0 if failed else float(np.diagonal(upper).min()) ** 2
        if is_single and not pivot > _LEAST_SINGLE_PIVOT:
            return None
        if not failed:
            factor = invert(upper, lower=False, overwrite_c=True)[0].T
            factor *= scales
            return InverseFactor(factor, pivot)
        jitter *= 100
