"""The whole 20 Newsgroups solve, with kernels and without, and its growth at ten times the rows.

python -m benchmarks.whole_solve DATA_FOLDER
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy.sparse

import nmr_array as nmr
from benchmarks import data

GROWTH_CALLS = 100


def measure(folder, copies, options):
    """Runs in a new process, whose peak memory includes Python, the libraries and the data."""
    X, y = data.load(folder, "news20")
    X, y = scipy.sparse.vstack([X] * copies), np.tile(y, copies)
    started = time.perf_counter()
    result = nmr.solve(nmr.Softmax(X, y), **options)
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    return (
        f"{seconds:.1f} | {result.oracle_calls} | {result.status} | {result.fun:.6g} | {peak:.0f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    folder = parser.parse_args().folder
    equal_work = {"method": "newton-mr", "max_oracle_calls": GROWTH_CALLS}
    runs = {
        "defaults": (1, {}),
        "defaults, `kernels=False`": (1, {"kernels": False}),
        "`newton-mr`": (1, equal_work),
        "`newton-mr`, `kernels=False`": (1, {**equal_work, "kernels": False}),
        "`newton-mr`, 10× the rows": (10, equal_work),
    }
    print("| Run | Seconds | Oracle calls | Status | f | Peak MB |\n|---|---|---|---|---|---|")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for name, run in runs.items():
            print(f"| {name} | {pool.submit(measure, folder, *run).result()} |", flush=True)


if __name__ == "__main__":
    main()
