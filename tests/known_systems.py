"""Small symmetric systems that break other solvers: A, b and the minimum-length x."""

import numpy as np

STEPS = np.arange(-10.0, 11)
# From Choi, Paige and Saunders, and from the tests of Krylov.jl and PETSc.
KNOWN = {
    "inconsistent": (np.diag([1, 2, 3, 0]), [1, 2, 3, 4], [1, 1, 1, 0]),
    "indefinite": (np.diag(STEPS), np.ones(21), np.divide(1, STEPS, 0 * STEPS, where=STEPS != 0)),
    "singular": (
        [[1, 1, 0, 0], [1, 1, 1, 0], [0, 1, 0, 1], [0, 0, 1, 0]],
        [6, 9, 6, 3],
        [2, 4, 3, 2],
    ),
    "full": (
        [[3, 2, -1, 5], [2, -2, 4, 0], [-1, 4, 1, 3], [5, 0, 3, 5]],
        [1, -8, 5, 2],
        np.array([-20, 49, -33, 29]) / 54,
    ),
    "first iterate is 0": (np.diag([1, -1]), [1, 1], [1, -1]),
    "b is 0": (np.diag([1, 2]), [0, 0], [0, 0]),
    "b is null": (np.diag([1, 0]), [0, 1], [0, 0]),
    "A is 0": (np.zeros((2, 2)), [1, 1], [0, 0]),
}
