"""How the rows of a CSR matrix are dealt to warps, so that all have about as many entries."""

from typing import NamedTuple

import numpy as np

# As in sparse.cu.
_SEGMENT = np.dtype([("begin", np.int64), ("length", np.int32), ("row", np.int32)])

# A group of lanes reads its entries one batch after another. A row gets more groups once each
# would have more than the first number, and more warps beyond the second.
_ENTRIES_PER_GROUP = 8
_MOST_ENTRIES_PER_GROUP = 64
# Each part of a split row takes a row of scratch. This many even shares of the entries are several
# times the warps that any GPU runs at once, so cutting finer would only cost memory.
_MOST_SHARES = 2**16


class Plan(NamedTuple):
    """The arrays that `sparse_product` takes."""

    warp_starts: np.ndarray  # (warps + 1,): each warp's first segment
    segments: np.ndarray  # (segments, 2): `Segment` structures, those of split rows first
    splits: np.ndarray  # (split segments, 2): the first segment of the row, and their number


def pack_segments(begins: np.ndarray, lengths: np.ndarray, rows: np.ndarray) -> np.ndarray:
    segments = np.empty(len(rows), _SEGMENT)
    segments["begin"], segments["length"], segments["row"] = begins, lengths, rows
    return segments.view(np.int64).reshape(-1, 2)


def make_plan(row_starts: np.ndarray, groups: int) -> Plan:
    """The plan for warps that have `groups` groups of lanes, each reading one entry at a time."""
    lengths = np.diff(row_starts)
    longest = max(groups * _MOST_ENTRIES_PER_GROUP, -(-int(lengths.sum()) // _MOST_SHARES))
    is_long = lengths > longest
    parts, splits = _split_rows(row_starts, np.flatnonzero(is_long), longest)

    # Longest first, so that no long row starts last; rows of like length stay in their order, so
    # that neighbouring teams read and write neighbouring memory.
    rows = np.flatnonzero(~is_long)
    sizes = np.ceil(np.log2(np.maximum(lengths[rows], 1))).astype(np.int8)
    rows = rows[np.argsort(-sizes, kind="stable")]
    whole = pack_segments(row_starts[rows], lengths[rows], rows)

    first = len(parts)
    warp_starts = [np.arange(first)]
    for size, count in reversed(list(enumerate(np.bincount(sizes).tolist()))):
        groups_each = min(max(2**size // _ENTRIES_PER_GROUP, 1), groups)
        warp_starts.append(np.arange(first, first + count, groups // groups_each))
        first += count
    starts = np.concatenate([*warp_starts, [first]], dtype=np.int64)
    return Plan(starts, np.concatenate([parts, whole]), splits)


def _split_rows(
    row_starts: np.ndarray, rows: np.ndarray, longest: int
) -> tuple[np.ndarray, np.ndarray]:
    """Cut each of `rows` into equal segments. Returns them and their `Plan.splits`."""
    lengths = row_starts[rows + 1] - row_starts[rows]
    # One warp adds up a row's parts, so their number must not outgrow their length.
    wanted = -(-lengths // longest)
    counts = np.minimum(wanted, np.sqrt(lengths).astype(np.int64))
    firsts = np.cumsum(counts) - counts
    rows, lengths, first, count = (
        np.repeat(column, counts) for column in (rows, lengths, firsts, counts)
    )
    part = np.arange(len(rows)) - first
    begins, ends = lengths * part // count, lengths * (part + 1) // count
    segments = pack_segments(row_starts[rows] + begins, ends - begins, rows)
    return segments, np.stack([first, count], axis=1).astype(np.int32)
