"""The portable form of what each problem does to one row of logits."""

from typing import Any

from nmr_array.backends.types import Array, Curvature, SigmoidTerms, SoftmaxTerms


def _total(xp: Any, terms: Array) -> float:
    return float(xp.sum(terms, dtype=xp.float64))


def _normalise(xp: Any, logits: Array) -> tuple[Array, Array, Array]:
    """Each row's largest logit, its log Σ exp less that logit, and its probabilities."""
    top = xp.max(logits, axis=1, keepdims=True)
    exponentials = xp.exp(logits - top)
    # Leaving out the largest term, a 1, keeps the tiny loss of a confident row.
    is_top = logits == top
    ties = xp.sum(xp.astype(is_top, logits.dtype), axis=1, keepdims=True) - 1.0
    rest = xp.sum(xp.where(is_top, 0.0, exponentials), axis=1, keepdims=True) + ties
    return top, xp.log1p(rest), exponentials / (1.0 + rest)


def softmax_terms(
    xp: Any, logits: Array, labels: Array, row_weights: Array | None, reference: bool
) -> SoftmaxTerms:
    vectors = logits.shape[1]
    if reference:
        logits = xp.concat([logits, xp.zeros_like(logits[:, :1])], axis=1)
    classes = xp.arange(logits.shape[1], dtype=labels.dtype, device=labels.device)
    is_label = labels[:, None] == classes
    top, log_sum, probabilities = _normalise(xp, logits)
    losses = log_sum + xp.sum(xp.where(is_label, top - logits, 0.0), axis=1, keepdims=True)
    # p − 1 would cancel for a confident row; minus the sum of the other classes does not.
    others = xp.sum(xp.where(is_label, 0.0, probabilities), axis=1, keepdims=True)
    slopes = xp.where(is_label, -others, probabilities)
    if row_weights is not None:
        losses = losses * row_weights[:, None]
        slopes = slopes * row_weights[:, None]
    if reference:
        probabilities = xp.asarray(probabilities[:, :vectors], copy=True)
        slopes = xp.asarray(slopes[:, :vectors], copy=True)
    return SoftmaxTerms(_total(xp, losses), probabilities, slopes)


def mixture_terms(xp: Any, logits: Array, offsets: Array) -> tuple[float, Array]:
    top, log_sum, responsibilities = _normalise(xp, logits + offsets)
    return -_total(xp, top + log_sum), responsibilities


def sigmoid_terms(xp: Any, logits: Array, targets: Array, x: Array, penalty: float) -> SigmoidTerms:
    # With the sign turned towards the target, the residual is a sigmoid too, and never cancels.
    sign = xp.astype(2 * targets[:, None] - 1, logits.dtype)
    margin = sign * logits
    tail = xp.exp(-xp.abs(margin))
    miss = xp.where(margin > 0, tail, 1.0) / (1.0 + tail)
    hit = xp.where(margin > 0, 1.0, tail) / (1.0 + tail)
    slope = miss * hit
    # In terms of 1/(1 + x²), so that a huge x gives the limit and not ∞/∞.
    squares = x * x
    inverse = 1.0 / (1.0 + squares)
    saturation = xp.where(squares < 1.0, squares * inverse, 1.0 - inverse)
    return SigmoidTerms(
        value=_total(xp, miss * miss) + penalty * _total(xp, saturation),
        slopes=-2.0 * sign * miss * slope,
        hessian=2.0 * slope * miss * (2.0 * hit - miss),
        gauss_newton=2.0 * slope * slope,
        penalty_slope=2.0 * penalty * inverse * inverse,
        penalty_curvature=2.0 * penalty * inverse * inverse * (4.0 * inverse - 3.0),
    )


def curve(xp: Any, curvature: Curvature, z: Array) -> Array:
    """Apply the row step of a product to z = A·V, which is overwritten."""
    q = curvature.factors
    along = curvature.outer * xp.sum(q * z, axis=1, keepdims=True) if curvature.outer else None
    if curvature.diagonal != 1.0:
        z *= curvature.diagonal
    if along is not None:
        z += along
    z *= q
    if curvature.row_weights is not None:
        z *= curvature.row_weights[:, None]
    return z
