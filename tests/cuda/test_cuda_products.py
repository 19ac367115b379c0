"""sparse.cu and dense.cu, under the race and bounds checks."""

import cupy
import numpy as np
import pytest
import scipy.sparse
from cuda_support import (
    LONG,
    assert_near,
    both_precisions,
    kernel_backend,
    normal,
    simulator_only,
    under_checks,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from nmr_array.backends.cuda.launcher import WARP, lanes_for
from nmr_array.backends.cuda.segments import make_plan
from nmr_array.backends.devices import gpu_backend
from nmr_array.backends.types import Curvature

both_layouts = pytest.mark.parametrize("layout", [scipy.sparse.csr_array, np.asarray])


def ragged(rows, columns, dtype):
    """Like text: rows and columns of every length, with a full one and an empty one of each."""
    chance = 3 / np.sqrt(np.outer(np.arange(1, rows + 1), np.arange(1, columns + 1)))
    kept = np.random.default_rng(2).random((rows, columns)) < chance
    kept[:1] = kept[:, :1] = True
    kept[3:4] = kept[:, 3:4] = False
    return normal((rows, columns), dtype) * kept


def check_products(matrix, layout, vectors, intercept, *, ridge_array=False, step=(1.0, -1.0)):
    backend, dtype, rows = kernel_backend(), matrix.dtype, len(matrix)
    design = backend.design(layout(matrix), dtype, intercept)
    v, u = normal(design.width * vectors, dtype, 3), normal((rows, vectors), dtype, 4)
    row_weights = None if ridge_array else (np.arange(rows) % 3).astype(dtype)
    ridge = normal(v.size, dtype, 5) if ridge_array else 0.5

    def run():
        on_v, on_u = cupy.asarray(v), cupy.asarray(u)
        on_ridge = cupy.asarray(ridge) if ridge_array else ridge
        curvature = Curvature(on_u, *step, None if ridge_array else cupy.asarray(row_weights))
        adjoint, product = (cupy.asarray(np.full_like(v, np.nan)) for _ in range(2))
        design.adjoint(on_u, on_ridge, on_v, adjoint)
        design.product(curvature, on_ridge, on_v, product)
        return design.forward(on_v, vectors), adjoint, product, on_v, on_u

    def reference(size):
        """The three results, or with `size` = abs, the sizes of their terms."""
        a = size(np.pad(matrix.astype(LONG), [(0, 0), (0, int(intercept))], constant_values=1))
        table, q = size(v.astype(LONG)).reshape(-1, vectors), size(u.astype(LONG))
        penalty = size(ridge * v.astype(LONG)).reshape(-1, vectors)
        if intercept and not ridge_array:
            penalty[-1] = 0
        z = a @ table
        curved = q * (size(step[0]) * z + size(step[1]) * np.sum(q * z, axis=1, keepdims=True))
        if row_weights is not None:
            curved *= row_weights[:, None]
        return z, np.ravel(a.T @ q + penalty), np.ravel(a.T @ curved + penalty)

    *found, v_after, u_after = under_checks(run)
    assert np.array_equal(v_after, v)
    assert np.array_equal(u_after, u)
    for result, expected, scale in zip(found, reference(np.positive), reference(abs), strict=True):
        assert result.dtype == dtype
        assert_near(result, expected, scale, dtype)


@both_precisions
@both_layouts
@pytest.mark.parametrize("shape", [(0, 5), (5, 0), (1, 1), (31, 33), (33, 31)], ids=str)
@pytest.mark.parametrize("intercept", [False, True])
def test_awkward_shapes(dtype, layout, shape, intercept):
    for vectors in (1, 3):
        check_products(ragged(*shape, dtype), layout, vectors, intercept)


@both_precisions
@both_layouts
@pytest.mark.parametrize("vectors", [1, 2, 4, 6, 9, 19, 32, 33, 129])
def test_any_number_of_vectors(dtype, layout, vectors):
    # Long enough that the full column, and the intercept's, are split between warps.
    rows = 70 * WARP // lanes_for(vectors)
    check_products(ragged(rows, 20, dtype), layout, vectors, intercept=True)


@both_layouts
def test_a_thousand_vectors(layout):
    check_products(ragged(66, 5, np.float64), layout, 1000, intercept=True)


@both_precisions
@pytest.mark.parametrize(("columns", "vectors"), [(2200, 1), (600, 19), (70, 129)])
def test_the_row_step_follows_a_split_row(dtype, columns, vectors):
    check_products(ragged(6, columns, dtype), scipy.sparse.csr_array, vectors, intercept=True)


@both_precisions
def test_one_very_long_column(dtype):
    check_products(ragged(10_466, 3, dtype), scipy.sparse.csr_array, 2, intercept=False)


@both_layouts
def test_a_matrix_of_zeros(layout):
    check_products(np.zeros((40, 7)), layout, 3, intercept=False)


@both_precisions
@both_layouts
@pytest.mark.parametrize("step", [(-1.0, 1.0), (0.0, 1.0), (1.0, 0.0)], ids=str)
def test_the_other_problems_row_steps_and_a_diagonal_ridge(dtype, layout, step):
    check_products(ragged(50, 9, dtype), layout, 2, True, ridge_array=True, step=step)


@pytest.mark.parametrize("kernels", [True, False])
@both_layouts
def test_mapped_entries_and_chosen_rows(layout, kernels):
    backend, matrix = gpu_backend(0, kernels), ragged(40, 70, np.float64)
    design = backend.design(layout(matrix), matrix.dtype, intercept=True)
    squared = design.map_entries(lambda entries: (2 * entries * entries).astype(np.float32))
    u, v = normal((40, 2), np.float32), cupy.zeros(71 * 2, np.float32)
    chosen = np.array([39, 3, 0, 0])

    def run():
        out = cupy.empty_like(v)
        squared.adjoint(cupy.asarray(u), 0.0, v, out)
        return out, design.dense_rows(chosen)

    adjoint, rows = under_checks(run)
    a = np.column_stack([2 * matrix**2, np.ones(40)])
    assert_near(adjoint, np.ravel(a.T @ u), np.ravel(a.T @ np.abs(u)), np.float32)
    assert np.array_equal(rows, matrix[chosen])


@simulator_only
def test_offsets_beyond_32_bits():
    # The simulator gives the table's 8 GiB only the pages that are touched.
    vectors, last = 2**12, 2**19 + 1
    matrix = scipy.sparse.csr_array((np.float32([3]), ([0], [last])), shape=(1, last + 1))
    design = kernel_backend().design(matrix, np.float32, intercept=False)
    v = cupy.empty((last + 1) * vectors, np.float32)
    v[last * vectors :].set(np.arange(vectors, dtype=np.float32))
    (z,) = under_checks(lambda: [design.forward(v, vectors)])
    assert np.array_equal(z, [3 * np.arange(vectors)])


def test_too_many_columns_are_refused_at_once():
    with pytest.raises(ValueError, match="at most 2,147,483,646 rows and as many columns"):
        kernel_backend().design(scipy.sparse.csr_array((1, 2**31)), np.float64, intercept=False)


@settings(max_examples=150)
@given(
    lengths=st.lists(st.integers(0, 70) | st.integers(0, 5000) | st.integers(0, 2**31 - 2)),
    groups=st.sampled_from([1, 2, 4, 8, 16, 32]),
)
def test_a_plan_covers_each_entry_once(lengths, groups):
    row_starts = np.cumsum([0, *lengths])
    warp_starts, segments, splits = make_plan(row_starts, groups)
    begins, (sizes, rows) = segments[:, 0], segments.view(np.int32)[:, 2:].T

    order = np.lexsort((begins, rows))
    assert np.array_equal(begins[order], np.cumsum(sizes[order]) - sizes[order])
    assert np.array_equal(np.bincount(rows, sizes, len(lengths)), lengths)
    assert np.array_equal(np.unique(rows), np.arange(len(lengths)))
    teams = np.diff(warp_starts)
    assert (warp_starts[0], warp_starts[-1]) == (0, len(segments))
    assert np.all((teams >= 1) & (teams <= groups))
    assert np.all(teams[: len(splits)] == 1)
    first, count = splits.T
    assert np.array_equal(rows[first], rows[: len(splits)])
    assert np.array_equal(rows[first + count - 1], rows[: len(splits)])
    assert np.array_equal(np.bincount(rows)[rows], [*count, *[1] * (len(rows) - len(splits))])


@pytest.mark.parametrize("vectors", [1, 2, 19, 1000])
def test_lanes_stay_busy_on_the_columns_of_text(vectors):
    lengths = np.minimum(np.random.default_rng(0).zipf(1.6, 50_000), 10_000)
    groups = WARP // lanes_for(vectors)
    warp_starts, segments, _ = make_plan(np.cumsum([0, *lengths]), groups)
    longest = np.maximum.reduceat(segments.view(np.int32)[:, 2], warp_starts[:-1])
    groups_each = groups / 2 ** np.ceil(np.log2(np.diff(warp_starts)))
    steps = np.ceil(longest / groups_each)
    assert lengths.sum() / (groups * steps.sum()) > 0.85
    assert steps.max() <= 100


@pytest.mark.parametrize("length", [130, 5000, 100_000])
def test_the_scratch_of_split_rows_does_not_grow_with_the_entries(length):
    """With 1,000 classes a warp has one group, and each part of a row takes 8 kB."""
    entries = 10**8
    _, segments, splits = make_plan(np.arange(0, entries + 1, length), groups=1)
    assert len(splits) <= 2**17
    lengths = segments.view(np.int32)[:, 2]
    assert lengths.sum() == entries // length * length
    assert lengths.max() <= entries / 2**16 + 1
