"""The portable form of the map from a mixture's parameters to linear coefficients."""

from typing import Any

from nmr_array.backends.types import Array, MixtureMap, SecondOrder


def _split(xp: Any, x: Array, components: int) -> tuple[Array, Array]:
    """The K weight logits, the reference's 0 included, and the (K, p) means."""
    logits = xp.concat([x[: components - 1], xp.zeros_like(x[:1])])
    return logits, xp.reshape(x[components - 1 :], (components, -1))


def _unpack(xp: Any, coefficients: Array, components: int) -> tuple[Array, Array]:
    table = xp.reshape(coefficients, (-1, components))
    return table[:-1, :].T, table[-1, :]


def _pack(xp: Any, slopes: Array, intercepts: Array) -> Array:
    return xp.concat([xp.reshape(slopes.T, (-1,)), intercepts])


def _times(xp: Any, precisions: Array, vectors: Array) -> Array:
    # Row by row: a threaded BLAS call would leave its threads spinning beside the kernels'.
    return xp.vecdot(precisions, vectors[:, None, :])


def linear_map(xp: Any, precisions: Array, centre: Array, x: Array) -> MixtureMap:
    logits, means = _split(xp, x, precisions.shape[0])
    shifted = logits - xp.max(logits)
    log_proportions = shifted - xp.log(xp.sum(xp.exp(shifted)))
    means = means - centre
    slopes = _times(xp, precisions, means)
    intercepts = log_proportions - 0.5 * xp.sum(means * slopes, axis=1)
    return MixtureMap(precisions, _pack(xp, slopes, intercepts), xp.exp(log_proportions))


def push(xp: Any, at: MixtureMap, v: Array) -> Array:
    components = at.precisions.shape[0]
    logits, means = _split(xp, v, components)
    slopes, _ = _unpack(xp, at.coefficients, components)
    intercepts = logits - xp.sum(at.proportions * logits) - xp.sum(slopes * means, axis=1)
    return _pack(xp, _times(xp, at.precisions, means), intercepts)


def pull(xp: Any, at: MixtureMap, sums: Array, scale: float, second: SecondOrder | None) -> Array:
    components = at.precisions.shape[0]
    slopes, _ = _unpack(xp, at.coefficients, components)
    moments, totals = _unpack(xp, sums, components)
    means = scale * (_times(xp, at.precisions, moments) - totals[:, None] * slopes)
    logits = scale * (totals - at.proportions * xp.sum(totals))
    if second is not None:
        direction, _ = _split(xp, second.v, components)
        spread = direction - xp.sum(at.proportions * direction)
        logits = logits + xp.sum(second.counts) * at.proportions * spread
        means = means + second.counts[:, None] * _unpack(xp, second.tangent, components)[0]
    return xp.concat([logits[:-1], xp.reshape(means, (-1,))])
