import numpy as np
import pytest
import scipy.stats
from scipy.special import expit

import nmr_array as nmr
from nmr_array.datasets import make_gmm


def test_the_default_is_the_papers_instance():
    problem, truth = make_gmm()
    assert (problem.dim, problem._matrix.shape) == (201, (1000, 100))
    for part, low, high in ((truth[:1], 0, 1), (truth[1:101], -1, 1), (truth[101:], 3, 4)):
        assert low <= part.min() <= part.max() <= high
    for precision in problem._precisions:
        np.testing.assert_allclose(np.linalg.eigvalsh(precision), np.arange(1, 101))
        assert np.abs(np.triu(precision, 1)).max() > 1


def test_the_data_is_drawn_from_the_mixture():
    problem, truth = make_gmm(5000, 20, seed=3)
    gaps = problem._matrix[:, None, :] - truth[1:].reshape(2, 20)
    distances = np.einsum("nkp,kpq,nkq->nk", gaps, problem._precisions, gaps)
    assert scipy.stats.kstest(distances.min(axis=1), "chi2", (20,)).pvalue > 0.01
    members = int(np.sum(distances[:, 0] < distances[:, 1]))
    assert scipy.stats.binomtest(members, 5000, expit(truth[0])).pvalue > 0.01


def test_a_fit_near_the_truth_finds_the_clusters_means():
    problem, truth = make_gmm(400, 10)
    is_first = problem._matrix.mean(axis=1) < 2
    means = [problem._matrix[members].mean(axis=0) for members in (is_first, ~is_first)]
    expected = np.concatenate([[np.log(is_first.sum() / (~is_first).sum())], *means])
    np.testing.assert_allclose(nmr.solve(problem, truth).x, expected, atol=1e-7)


def test_the_seed_decides():
    first, again, other = (make_gmm(5, 2, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first[0]._matrix, again[0]._matrix)
    assert not np.any(first[1] == other[1])


@pytest.mark.parametrize(("name", "value"), [("n", 0), ("p", 0), ("p", 2.0), ("seed", -1)])
def test_bad_arguments_are_named(name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name} must"):
        make_gmm(**{name: value})
