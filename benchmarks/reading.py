"""Time and memory of `load_data` on LIBSVM files, beside scikit-learn's reader.

    python benchmarks/reading.py [DATA_FOLDER]

It reads two generated files, and the folder's LIBSVM files (*.libsvm, *.libsvm.bz2), each also
repeated ten times. Files are decompressed beforehand, so that the parsers alone are compared.
The exit status is 1 if a target is missed.
"""

import argparse
import bz2
import io
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from nmr_array import load_data

MOST_GROWTH = 13  # in time and in memory, at ten times the size


def generated(n_rows: int, entries_a_row: int) -> bytes:
    """Values of 16 digits, the slowest kind to convert."""
    rng = np.random.default_rng(0)
    X = scipy.sparse.random(n_rows, 1000, entries_a_row / 1000, "csr", random_state=rng)
    text = io.BytesIO()
    dump_svmlight_file(X, rng.integers(10, size=n_rows), text)
    return text.getvalue()


def samples(folder: Path | None) -> Iterator[tuple[str, bytes]]:
    yield "generated, 100 reals a row", generated(5000, 100)
    yield "generated, 3 reals a row", generated(100_000, 3)
    for path in sorted(folder.glob("*.libsvm*")) if folder else []:
        content = path.read_bytes()
        yield path.name, bz2.decompress(content) if path.suffix == ".bz2" else content


def seconds(read: Callable[[Path], Any], path: Path, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        read(path)
        times.append(time.perf_counter() - started)
    return min(times)


def peak_and_result_bytes(path: Path) -> tuple[int, int]:
    tracemalloc.start()
    X, y = load_data(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, X.data.nbytes + X.indices.nbytes + X.indptr.nbytes + y.nbytes


def check_agreement(path: Path) -> None:
    (X, y), (their_X, their_y) = load_data(path), load_svmlight_file(path)
    if (their_X != X).nnz or not np.array_equal(y, their_y):
        sys.exit("the two readers disagree")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", nargs="?", type=Path, help="a folder of data sets")
    folder = parser.parse_args().folder
    print("| File | MB | load_data | scikit-learn | Speed-up | ×10: time, memory | Peak / result |")
    print("|---|---|---|---|---|---|---|")
    missed = False
    with tempfile.TemporaryDirectory() as scratch:
        once, tenfold = Path(scratch, "once"), Path(scratch, "tenfold")
        for name, content in samples(folder):
            once.write_bytes(content)
            tenfold.write_bytes(content * 10)
            check_agreement(once)
            ours, theirs = seconds(load_data, once, 3), seconds(load_svmlight_file, once, 3)
            time_growth = seconds(load_data, tenfold, 1) / ours
            peak, result = peak_and_result_bytes(tenfold)
            memory_growth = peak / peak_and_result_bytes(once)[0]
            print(
                f"| {name} | {len(content) / 1e6:.1f} | {ours:.2f} s | {theirs:.2f} s "
                f"| {theirs / ours:.1f}× | {time_growth:.1f}×, {memory_growth:.1f}× "
                f"| {peak / result:.2f} |",
                flush=True,
            )
            missed |= ours > theirs or max(time_growth, memory_growth) > MOST_GROWTH
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
