"""What the problems that sum over the rows of a data matrix have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Generic, NamedTuple, Self, TypeVar

from nmr_array._checks import is_single
from nmr_array._protocol import Evaluation, Problem
from nmr_array.backends.arrays import is_device_sparse, is_sparse, to_numpy
from nmr_array.backends.design import Design
from nmr_array.backends.devices import backend_of, cpu_backend
from nmr_array.backends.portable import Backend
from nmr_array.backends.types import Array, Ridge

Placed = TypeVar("Placed")


class Tally(NamedTuple):
    """What one share of the rows tells the others, when they are spread over processes."""

    rows: int
    weight: float
    lightest: float = 1.0  # the least weight above 0
    classes: Any = None


class DataProblem(Problem, Generic[Placed]):
    """Holds checked data, and lays it out for a back end once, when it is first needed there."""

    dim: int
    # Of several shares of one problem's rows, only one adds the penalty.
    _penalised = True

    def __init__(self, given: Any, matrix: Any) -> None:
        """`matrix` is the checked form of what the user has `given`."""
        self._matrix = matrix
        self._single = is_single(matrix)
        self._whole = Tally(rows=matrix.shape[0], weight=matrix.shape[0])
        self._example = given
        self._backend = backend_of(given if is_device_sparse(given) else matrix)
        # Shared with the copies that `to` makes, so that data goes to a device once.
        self._layouts: dict[tuple[Any, ...], Placed] = {}

    @abstractmethod
    def _lay_out(self) -> Placed:
        """Put the data on this problem's back end."""

    @property
    def _data(self) -> Placed:
        backend = self._backend
        key = (backend.name, backend.kernels, backend.xp.__name__, self.dim)
        if key not in self._layouts:
            self._layouts[key] = self._lay_out()
        return self._layouts[key]

    def _placed(self, backend: Backend) -> Self:
        placed = object.__new__(type(self))
        placed.__dict__.update(self.__dict__, _backend=backend)
        return placed

    def _start(self) -> Array:
        return self._backend.zeros(self.dim, self._dtype())

    def start(self) -> Array:
        """The point that `solve` starts from when it is given none, on the problem's device."""
        with self._backend.activate():
            return self._backend.asarray(self._start(), self._dtype())

    def _check_solvable(self) -> None:
        if self._whole.rows == 0:
            raise ValueError("the data has no rows")

    def _remark(self, value: float) -> str:
        """What the user should know about a run that ends at this f."""
        return ""

    def _settings(self) -> dict[str, Any]:
        """What every share of one problem must have in common."""
        return {
            "the number of columns": self._matrix.shape[1],
            "the dtype": "float32" if self._single else "float64",
        }

    def _tally(self) -> Tally:
        return self._whole

    def _as_share(self, tallies: Sequence[Tally], *, penalised: bool) -> Self:
        """This as one term of a sum. Its checks, scale and remarks are those of the whole."""
        share = self._placed(self._backend)
        rows, weights, lightest, _ = zip(*tallies, strict=True)
        share._whole, share._penalised = Tally(sum(rows), sum(weights), min(lightest)), penalised
        return share

    def __getstate__(self) -> dict[str, Any]:
        """Layouts and devices belong to one process, so a pickle holds the host's form."""
        state = {**self.__dict__, "_layouts": {}, "_backend": None, "_example": None}
        if not is_sparse(self._matrix):
            state["_matrix"] = to_numpy(self._matrix)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._backend = cpu_backend(self._kernels)


class LinearEvaluation(Evaluation):
    """A point whose costly part is logits = A·V, with V linear in x."""

    def __init__(self, design: Design, vectors: int, x: Array) -> None:
        self.design = design
        self.vectors = vectors
        self.x = x

    @cached_property
    def logits(self) -> Array:
        return self.design.forward(self.x, self.vectors)

    @abstractmethod
    def moved(self, x: Array) -> Self:
        """The same problem at another x."""

    def toward(self, other: Self, fraction: float, x: Array) -> Self:
        backend = self.design.backend
        here, there = (backend.xp.reshape(end.logits, (-1,)) for end in (self, other))
        blend = backend.combine((1.0 - fraction, here), (fraction, there))
        point = self.moved(x)
        point.logits = backend.xp.reshape(blend, self.logits.shape)
        return point

    def pull_back(self, slopes: Array, ridge: Ridge) -> Array:
        """The gradient, from ∂f/∂logits."""
        grad = self.design.backend.empty(self.x.shape, self.x.dtype)
        self.design.adjoint(slopes, ridge, self.x, grad)
        return grad
