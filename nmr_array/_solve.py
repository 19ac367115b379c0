"""`solve`: checks the arguments, places the problem on a device, and runs the loop."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from nmr_array._checks import check_count, check_finite, check_flag, check_number, real_array
from nmr_array._loop import Limits, Loop
from nmr_array._protocol import Problem
from nmr_array._result import Result, State
from nmr_array._status import Status
from nmr_array.backends.arrays import converter_like, quiet_floats
from nmr_array.backends.types import Array
from nmr_array.methods.base import Method
from nmr_array.methods.names import resolve
from nmr_array.methods.oracle import Oracle
from nmr_array.problems.foreign import as_problem


def solve(
    problem: Any,
    x0: Any = None,
    *,
    method: str | Method = "auto",
    device: str | None = None,
    fallback: bool = True,
    kernels: bool | None = None,
    gtol: float | None = None,
    rtol: float | None = None,
    max_iter: int | None = None,
    max_oracle_calls: int | None = None,
    max_time: float | None = None,
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
) -> Result:
    """Minimise a problem: anything whose `at(x)` has `value`, `grad` and `hessp(v)`.

    Args:
        x0: The start, which is never changed; by default the problem's own.
        method: A name, or settings from `nmr_array.methods`.
        device: "cpu", "cuda", "cuda:1" or "auto"; by default, where the data is.
        fallback: With no usable GPU, warn and use the CPU. If false, raise `DeviceError`.
        kernels: If false, run only portable array API code, on the same device.
        gtol: Stop when ‖g‖ ≤ gtol.
        rtol: Stop when ‖g‖ ≤ rtol·‖g₀‖. With neither, stop when x is accurate or f is flat.
        max_iter: The limit on iterations; by default the method's own, at least 1,000.
        max_oracle_calls: The limit on values + gradients + 2 × products.
        max_time: The limit on seconds.
        callback: Called once an iteration with an object that has `x`, `fun`, `grad_norm` and
            `nit`. It may raise `StopIteration` to end the run.
        progress: Show a progress bar on standard error.

    Failure to converge is a `Result.status`, not an exception. Ctrl-C raises `KeyboardInterrupt`,
    whose `result` is the result so far.
    """
    started = time.perf_counter()
    native = as_problem(problem)
    with _agreeing(native) as agreed:
        settings = resolve(method, native.convex)
        limits = Limits(
            gtol=None if gtol is None else check_number("gtol", gtol, below=None),
            rtol=None if rtol is None else check_number("rtol", rtol, below=None),
            max_iter=settings._max_iter if max_iter is None else check_count("max_iter", max_iter),
            max_oracle_calls=(
                math.inf
                if max_oracle_calls is None
                else check_count("max_oracle_calls", max_oracle_calls)
            ),
            max_time=math.inf
            if max_time is None
            else check_number("max_time", max_time, below=None),
        )
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function, not {callback!r}")
        if kernels is not None:
            check_flag("kernels", kernels)
        check_flag("fallback", fallback)
        native._check_solvable()

        given = native._start() if x0 is None else x0
        if given is None:
            raise ValueError("this problem has no start of its own, so solve needs x0")
        start = real_array("x0", given)
        shape = tuple(start.shape)
        check_finite("x0", start)
        if 0 in shape:
            raise ValueError("x0 is empty")
        native = native._shaped(shape)._for_run(start, device, kernels, fallback)
        agreed.update(method=settings, **limits._asdict())
    backend = native._backend
    convert = converter_like(
        given if x0 is not None or native._example is None else native._example
    )

    def restore(x: Array) -> Array:
        with backend.activate():
            return convert(backend.xp.reshape(backend.copy(x), shape))

    with backend.activate(), quiet_floats():
        dtype = native._dtype(start)
        oracle = Oracle(native, dtype, started)
        x = native._flat_copy(start, dtype)
        loop = Loop(oracle, settings, limits, x, restore, callback)
        try:
            with _progress_bar(progress, f"{settings._name} on {backend.name}") as loop.bar:
                return loop.run()
        except KeyboardInterrupt as interrupt:
            so_far = loop.result(Status.STOPPED, "Interrupted. Start from this x to go on.")
            vars(interrupt)["result"] = so_far
            raise


def _agreeing(problem: Problem) -> AbstractContextManager[dict[str, Any]]:
    """If several processes share the problem, a bad or differing setting in one raises in all."""
    return problem._agreeing() if hasattr(problem, "_agreeing") else nullcontext({})


@contextmanager
def _progress_bar(wanted: bool, title: str) -> Iterator[Any]:
    if not wanted:
        yield None
        return
    from tqdm import tqdm

    with tqdm(desc=title, bar_format="{desc}: {n} iterations [{elapsed}{postfix}]") as bar:
        yield bar
