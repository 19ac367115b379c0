import pickle

import numpy as np
import pytest
import scipy.special
import scipy.stats

import nmr_array as nmr
from nmr_array.backends.arrays import to_numpy


def instance(components, n=37, p=4, seed=0):
    """Overlapping components, so that no responsibility is 0 or 1."""
    rng = np.random.default_rng(seed)
    factors = rng.standard_normal((components, p, 2 * p))
    x, v = rng.standard_normal((2, components * (p + 1) - 1))
    return rng.standard_normal((n, p)), factors @ factors.mT / (2 * p), x, v


def by_definition(data, precisions, x, v):
    """Value, gradient and both products, from each row's own gradient in long double."""
    data, precisions, x, v = (np.asarray(a, np.longdouble) for a in (data, precisions, x, v))
    K, p = precisions.shape[:2]
    logits = np.append(x[: K - 1], 0)
    log_shares = logits - np.logaddexp.reduce(logits)
    shares = np.exp(log_shares)
    gaps = data[:, None, :] - x[K - 1 :].reshape(K, p)
    pulls = np.einsum("kpq,nkq->nkp", precisions, gaps)
    constants = np.linalg.slogdet(precisions.astype(float) / (2 * np.pi))[1] / 2
    joint = log_shares + constants - np.sum(gaps * pulls, axis=2) / 2
    likelihoods = np.logaddexp.reduce(joint, axis=1)
    owners = np.exp(joint - likelihoods[:, None])
    # scores[n, k] is the gradient of joint[n, k].
    scores = np.zeros((len(data), K, len(x)), np.longdouble)
    scores[:, :, : K - 1] = (np.eye(K) - shares)[:, :-1]
    hessian = np.zeros((len(x), len(x)), np.longdouble)
    hessian[: K - 1, : K - 1] = len(data) * (np.diag(shares) - np.outer(shares, shares))[:-1, :-1]
    for k in range(K):
        block = slice(K - 1 + k * p, K - 1 + (k + 1) * p)
        scores[:, k, block] = pulls[:, k]
        hessian[block, block] = owners[:, k].sum() * precisions[k]
    rows = np.einsum("nk,nkd->nd", owners, scores)
    hessian += rows.T @ rows - np.einsum("nk,nkd,nke->de", owners, scores, scores)
    return -likelihoods.sum(), -rows.sum(axis=0), hessian @ v, rows.T @ (rows @ v)


def assert_matches(data, precisions, x, v, tolerance, place=np.asarray):
    point = nmr.GaussianMixture(place(data), place(precisions)).at(place(x))
    value, *vectors = by_definition(data, precisions, x, v)
    assert point.value == pytest.approx(float(value), rel=tolerance)
    found = point.grad, point.hessp(place(v)), point.gauss_newton(place(v))
    for ours, expected in zip(map(to_numpy, found), vectors, strict=True):
        assert ours.dtype == data.dtype
        np.testing.assert_allclose(ours, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def test_the_reference_agrees_with_scipy_and_with_differences():
    data, precisions, x, v = instance(3)
    value, grad, product, _ = by_definition(data, precisions, x, v)
    densities = [
        scipy.stats.multivariate_normal(mean, np.linalg.inv(precision)).pdf(data)
        for mean, precision in zip(x[2:].reshape(3, -1), precisions, strict=True)
    ]
    assert value == pytest.approx(-np.log(scipy.special.softmax([*x[:2], 0]) @ densities).sum())
    after, before = (by_definition(data, precisions, x + h * v, v) for h in (1e-6, -1e-6))
    assert (after[0] - before[0]) / 2e-6 == pytest.approx(grad @ v, rel=1e-7)
    np.testing.assert_allclose((after[1] - before[1]) / 2e-6, product, atol=1e-6)


@pytest.mark.parametrize(("components", "n", "p"), [(2, 37, 4), (5, 33, 3), (2, 1, 1)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 2e-5)])
def test_against_the_definition(place, components, n, p, dtype, tolerance):
    assert_matches(*(a.astype(dtype) for a in instance(components, n, p)), tolerance, place)


@pytest.mark.parametrize(
    ("dtype", "shift", "tolerance"), [(np.float64, 1e9, 1e-12), (np.float32, 1e4, 2e-5)]
)
def test_data_far_from_the_origin(place, dtype, shift, tolerance):
    data, precisions, x, v = instance(3)
    x[2:] += shift
    assert_matches(*(a.astype(dtype) for a in (data + shift, precisions, x, v)), tolerance, place)


@pytest.mark.parametrize(("entries", "change"), [(slice(2, 6), 1e6), (0, -1e4), (0, 1e4)])
def test_a_component_that_owns_no_point(place, entries, change):
    data, precisions, x, v = instance(3)
    x[entries] += change
    assert_matches(data, precisions, x, v, 1e-11, place)


def test_clusters_far_from_each_other():
    data, precisions, x, v = instance(2)
    data[:15] += 100
    x[1:5] += 100
    assert_matches(data, precisions, x, v, 1e-9)


def test_the_start_is_seeded_and_a_pickle_is_the_same_problem():
    data, precisions, x, _ = instance(3, p=40)
    problem = nmr.GaussianMixture(data, precisions)
    copy = pickle.loads(pickle.dumps(problem))
    assert (problem.dim, problem.convex) == (len(x), False)
    np.testing.assert_array_equal(problem.start(), copy.start())
    assert scipy.stats.kstest(problem.start(), "norm").pvalue > 0.01
    assert copy.at(x).value == problem.at(x).value


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda P: P[:1], "K ≥ 2"),
        (lambda P: P[0], r"precisions must have the shape \(K, p, p\)"),
        (lambda P: P[:, :3, :3], r"p = 4 .*\(2, 3, 3\)"),
        (lambda P: P * [[[1]], [[-1]]], r"precisions\[1\] is not positive definite"),
        (lambda P: np.ones_like(P), r"precisions\[0\] is not positive definite"),
        (lambda P: P + np.triu(np.full((4, 4), 0.01)), r"precisions\[0\] is not symmetric"),
        (lambda P: P * np.nan, "precisions contains NaN"),
    ],
)
def test_bad_precisions_are_named(change, words):
    data, precisions, _, _ = instance(2)
    with pytest.raises(ValueError, match=words):
        nmr.GaussianMixture(data, change(precisions))


def test_bad_data_is_named():
    data, precisions, x, _ = instance(2)
    with pytest.raises(ValueError, match="data must have 2 dimensions"):
        nmr.GaussianMixture(data[0], precisions)
    with pytest.raises(ValueError, match="data contains infinity"):
        nmr.GaussianMixture(data * np.inf, precisions)
    with pytest.raises(ValueError, match=r"shape \(9,\)"):
        nmr.GaussianMixture(data, precisions).at(x[1:])
    empty = nmr.GaussianMixture(data[:0], precisions)
    assert empty.at(x).value == 0
    with pytest.raises(ValueError, match="no rows"):
        nmr.solve(empty)
