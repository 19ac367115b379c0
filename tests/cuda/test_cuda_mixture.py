"""mixture.cu, under the race and bounds checks, against complex-step derivatives of the map."""

import cupy
import numpy as np
import pytest
from cuda_support import LONG, assert_near, both_precisions, kernel_backend, normal, under_checks

from nmr_array.backends.types import SecondOrder

STEP = LONG(1e-40)


def linear_map(precisions, centre, x):
    """The coefficients, (p + 1, K), and the proportions."""
    components = len(precisions)
    weights = np.exp(np.append(x[: components - 1], 0))
    proportions = weights / weights.sum()
    means = x[components - 1 :].reshape(components, -1) - centre
    slopes = np.einsum("kij,kj->ik", precisions, means)
    intercepts = np.log(proportions) - np.einsum("ik,ki->k", slopes, means) / 2
    return np.vstack([slopes, intercepts]), proportions


@both_precisions
@pytest.mark.parametrize(("components", "p"), [(2, 1), (3, 31), (2, 33), (35, 2)])
def test_the_map_and_its_derivatives(dtype, components, p):
    backend, size = kernel_backend(), components * (p + 1)
    precisions = normal((components, p, p), dtype)
    precisions = precisions + precisions.mT
    centre, sums = normal(p, dtype, 1), normal(size, dtype, 2)
    x, v = normal((2, size - 1), dtype, 3)
    counts = np.abs(normal(components, dtype, 4))

    def run():
        on_sums, on_v = cupy.asarray(sums), cupy.asarray(v)
        at = backend.mixture_map(*map(cupy.asarray, (precisions, centre, x)))
        tangent = backend.mixture_push(at, on_v)
        pulled, curved = cupy.empty_like(on_v), cupy.empty_like(on_v)
        backend.mixture_pull(at, on_sums, -2.0, None, pulled)
        second = SecondOrder(on_v, tangent, cupy.asarray(counts))
        backend.mixture_pull(at, on_sums, 1.0, second, curved)
        return at.coefficients, at.proportions, tangent, pulled, curved

    exact = precisions.astype(LONG), centre.astype(LONG), x.astype(LONG)
    coefficients, proportions = linear_map(*exact)
    nudged = exact[2] + 1j * STEP * np.eye(size - 1)
    transposed = np.array([linear_map(*exact[:2], at)[0].imag.ravel() / STEP for at in nudged])
    # Minus the Hessian of counts·intercepts, which is block diagonal, times v.
    covariance = (np.diag(proportions) - np.outer(proportions, proportions))[:-1, :-1]
    of_logits = counts.sum(dtype=LONG) * covariance @ v[: components - 1]
    of_means = np.einsum("k,kij,kj->ki", counts, exact[0], v[components - 1 :].reshape(-1, p))
    expected = (
        coefficients.ravel(),
        proportions,
        v @ transposed,
        -2 * transposed @ sums,
        transposed @ sums + np.append(of_logits, of_means),
    )
    for found, wanted in zip(under_checks(run), expected, strict=True):
        assert_near(found, wanted, np.abs(wanted).max(), dtype)


def test_huge_weight_logits_do_not_overflow():
    given = np.ones((3, 1, 1)), np.zeros(1), np.array([1e4, -1e4, 0, 0, 0])
    at = kernel_backend().mixture_map(*map(cupy.asarray, given))
    assert at.proportions.get().tolist() == [1, 0, 0]
    assert at.coefficients.get()[3:].tolist() == [0, -2e4, -1e4]
