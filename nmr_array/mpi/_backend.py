"""A rank's back end, with every scalar that the host reads taken from the deciding rank.

Vectors may differ between ranks in their last bits, but branches depend only on scalars.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from nmr_array.backends.arrays import is_cupy, to_numpy
from nmr_array.backends.portable import Backend
from nmr_array.backends.types import Array, LanczosSums, Operator
from nmr_array.mpi import _node
from nmr_array.mpi._ranks import Ranks

T = TypeVar("T")

# These read their scalars through `dots`.
_DERIVED = {"dot", "norm"}


class ShardedBackend(Backend):
    """It wraps and does not inherit, since back ends differ in which operations call which."""

    def __init__(self, local: Backend, ranks: Ranks) -> None:
        super().__init__(local.xp, local.device, local.name)
        self.local = local
        self.ranks = ranks
        self.kernels, self.rank, self.leads = local.kernels, ranks.rank, ranks.leads
        for name in vars(Backend).keys() - vars(ShardedBackend).keys() - _DERIVED:
            if not name.startswith("_") and callable(operation := getattr(local, name)):
                setattr(self, name, operation)

    @contextmanager
    def activate(self) -> Iterator[None]:
        with self.ranks.deferring_interrupts(), self.ranks.guard(), self.local.activate():
            yield

    def agree(self, value: T) -> T:
        return self.ranks.agree(value)

    def anyone(self, flag: bool) -> bool:
        return bool(self.ranks.numbers([flag]).any())

    def total(self, array: Array) -> Array:
        return self._in_place(self.ranks.add_up, array)

    def broadcast(self, array: Array) -> Array:
        """`array`, overwritten with the deciding rank's."""
        return self._in_place(self.ranks.broadcast, array)

    def _in_place(self, collective: Callable[[Array], None], array: Array) -> Array:
        if self.ranks.size == 1:
            return array
        if isinstance(array, np.ndarray) and array.flags.c_contiguous:
            collective(array)
        elif is_cupy(array) and array.flags.c_contiguous and _node.takes_device_pointers():
            self.local.synchronize()  # MPI knows nothing of streams
            collective(array)
        else:
            host = np.require(to_numpy(array), requirements=["C", "W"])
            collective(host)
            array[...] = host if isinstance(array, np.ndarray) else self.local.asarray(host)
        return array

    def _decided(self, scalars: Sequence[float]) -> list[float]:
        return self.ranks.numbers(scalars)[0].tolist()

    def dots(self, *pairs: tuple[Array, Array]) -> tuple[float, ...]:
        return tuple(self._decided(self.local.dots(*pairs)))

    def subtract_dot(self, w: Array, factor: float, u: Array, other: Array) -> float:
        return self._decided([self.local.subtract_dot(w, factor, u, other)])[0]

    def lanczos_step(
        self,
        w: Array,
        v: Array,
        u: Array,
        u_previous: Array,
        beta: float,
        *,
        preconditioned: tuple[Operator, Array] | None = None,
        remainder: tuple[Array, float] | None = None,
    ) -> LanczosSums:
        own = self.local.lanczos_step(
            w, v, u, u_previous, beta, preconditioned=preconditioned, remainder=remainder
        )
        sums = self.ranks.numbers(own)
        # The recurrence amplifies any difference, until each rank multiplies another vector.
        # Ranks that round alike have none, and pay nothing.
        if (sums != sums[0]).any():
            self.broadcast(w)
            if preconditioned is not None:
                self.broadcast(preconditioned[1])
        return LanczosSums(*sums[0].tolist())
