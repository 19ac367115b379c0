import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nmr_array.backends.devices import cpu_backend
from nmr_array.linalg.descent import descend, probe_curvature
from nmr_array.linalg.minres import Ending

SIZE = 12


def system(seed, eigenvalues):
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.standard_normal((SIZE, SIZE)))[0]
    matrix = (basis * eigenvalues) @ basis.T
    return matrix, lambda v, out: np.matmul(matrix, v, out=out), random.standard_normal(SIZE)


def direction(operator, grad, **options):
    options = {"rtol": 1e-10, "max_iter": 100, "radius": math.inf, **options}
    return descend(cpu_backend(), operator, grad, np.linalg.norm(grad), **options)


@settings(max_examples=60)
@given(st.integers(0, 2**32 - 1), st.floats(-3, 1), st.floats(0.01, 100))
def test_a_direction_lowers_the_quadratic_and_describes_it_truly(seed, lowest, radius):
    matrix, operator, grad = system(seed, np.linspace(lowest, 10, SIZE))
    found = direction(operator, grad, radius=radius)
    p = found.vector
    assert found.length == pytest.approx(np.linalg.norm(p))
    assert found.slope == pytest.approx(grad @ p)
    assert found.curvature == pytest.approx(p @ matrix @ p, abs=1e-9 * (p @ p))
    assert found.slope < 0
    assert found.slope + found.curvature / 2 < 0


@pytest.mark.parametrize("scale", [1e-150, 1.0, 1e150])
@pytest.mark.parametrize("iterations", [1, 2, 5, 8])
def test_the_solve_ends_with_the_first_iterate_beyond_the_radius(scale, iterations):
    _, operator, grad = system(0, scale * np.geomspace(0.01, 10, SIZE))
    length = direction(operator, scale * grad, max_iter=iterations).length
    assert direction(operator, scale * grad, radius=0.9999 * length).products == iterations
    assert direction(operator, scale * grad, radius=1.0001 * length).products == iterations + 1


def test_a_definite_system_gives_newtons_step():
    matrix, operator, grad = system(1, np.geomspace(0.1, 10, SIZE))
    found = direction(operator, grad)
    assert found.ending is Ending.RESIDUAL
    np.testing.assert_allclose(found.vector, -np.linalg.solve(matrix, grad), atol=1e-8)


@settings(max_examples=60)
@given(st.integers(0, 2**32 - 1), st.sampled_from([-1.0, -1e-6, 1e-6, 1.0]))
def test_a_probe_tells_the_sign_of_the_lowest_eigenvalue(seed, lowest):
    matrix, operator, start = system(seed, np.array([lowest, *np.linspace(1, 10, SIZE - 1)]))
    probe = probe_curvature(cpu_backend(), operator, start, 1e-14, 200)
    if lowest > 0:
        assert probe is None
    else:
        assert probe.curvature < 0
        assert probe.vector @ matrix @ probe.vector == pytest.approx(probe.curvature, abs=1e-10)
