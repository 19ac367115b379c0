"""One single-threaded rank against several: time, and memory a rank. Then the cost model's table.

python -m benchmarks.sharding DATA_FOLDER [NAME ...] [--ranks N]
"""

import argparse
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import scipy.sparse

import nmr_array as nmr
from benchmarks import data
from benchmarks.timing import seconds

NAMES = ("covtype", "news20-tfidf")
PRODUCTS, SOLVES = 15, 3

# The model's assumptions, in bytes a second and seconds. None is a measurement.
MEMORY_BANDWIDTH, LINK_BANDWIDTH = 1e12, 1e10
ITERATION_LATENCY, HOP_LATENCY = 100e-6, 5e-6
VECTOR_PASSES = 16


def measure(folder, name):
    """Run on every rank. Times are the slowest rank's, and memory the largest."""
    from mpi4py import MPI

    from nmr_array.mpi import Sharded

    world = MPI.COMM_WORLD

    def median_seconds(action, repeats):
        world.Barrier()
        return statistics.median(world.allreduce(seconds(action), MPI.MAX) for _ in range(repeats))

    X, y = data.load(folder, name)
    tracemalloc.start()
    own = slice(world.rank, None, world.size)
    problem = Sharded(nmr.Softmax(X[own].copy(), y[own].copy(), l2=1.0, intercept=True))
    del X, y
    v = np.ones(problem.dim)
    problem.at(0 * v).hessp(v)  # lays the data out
    held = tracemalloc.get_traced_memory()[0]
    result = nmr.solve(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    if not result.success:
        raise RuntimeError(result.message)

    point = problem.at(0 * v)
    figures = {
        "product, ms": 1e3 * median_seconds(lambda: point.hessp(v), PRODUCTS),
        "solve, s": median_seconds(lambda: nmr.solve(problem), SOLVES),
        "oracle calls": result.oracle_calls,
        "f": result.fun,
        "data a rank, MB": world.allreduce(held, MPI.MAX) / 1e6,
        "peak a rank, MB": world.allreduce(peak, MPI.MAX) / 1e6,
    }
    if world.rank == 0:
        print(json.dumps(figures))


def launch(ranks, folder, name):
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    mpiexec = shutil.which("mpiexec", path=search)
    if mpiexec is None:
        sys.exit("mpiexec was not found: pip install mpich")
    command = [mpiexec, "-n", str(ranks), sys.executable, "-m", "benchmarks.sharding"]
    threads = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
    job = subprocess.run(
        [*command, "--measure", folder, name],
        env=os.environ | threads,
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(job.stdout)


def modelled_seconds(product_bytes, dim, gpus):
    """One inner iteration: a share of the product, the vector work, and the collectives."""
    local = (product_bytes / gpus + VECTOR_PASSES * 8 * dim) / MEMORY_BANDWIDTH
    all_reduce = 2 * (gpus - 1) / gpus * 8 * dim / LINK_BANDWIDTH
    return ITERATION_LATENCY + local + all_reduce + 3 * math.log2(gpus) * HOP_LATENCY


def show_model(folder, name):
    X, y = data.load(folder, name)
    vectors = len(np.unique(y)) - 1
    dim = (X.shape[1] + 1) * vectors
    is_sparse = scipy.sparse.issparse(X)
    # Two passes. A sparse entry brings its index, and a row of the other factor.
    product_bytes = 2 * (X.nnz * (12 + 8 * vectors) if is_sparse else X.size * 8)
    print(f"  d = {dim:,}, {X.size:,} entries; modelled speed-up on 2, 4, ..., 64 GPUs:")
    for factor in (1, 100):
        times = [modelled_seconds(factor * product_bytes, dim, 2**power) for power in range(7)]
        print(f"  rows × {factor:<14}", *(f"{times[0] / time:5.2f}" for time in times[1:]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    for name in arguments.names:
        if arguments.measure:
            measure(arguments.folder, name)
            continue
        one, several = (launch(ranks, arguments.folder, name) for ranks in (1, arguments.ranks))
        print(f"{name:<20}{'1 rank':>12}{f'{arguments.ranks} ranks':>12}{'ratio':>8}")
        for key, value in one.items():
            print(f"  {key:<18}{value:12.6g}{several[key]:12.6g}{value / several[key]:8.2f}")
        show_model(arguments.folder, name)


if __name__ == "__main__":
    main()
