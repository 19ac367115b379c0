"""The `preconditioner` setting, and building the named ones at the precision they need."""

from typing import Any

from nmr_array.backends.portable import Backend
from nmr_array.backends.types import Array, Operator, RowHessian
from nmr_array.linalg import preconditioners
from nmr_array.linalg.factor import NeedsDouble
from nmr_array.linalg.operators import as_operator, is_matrix_free
from nmr_array.linalg.sketch import Sketch, SketchData
from nmr_array.methods.oracle import Iterate, Oracle


def check_preconditioner(setting: Any) -> None:
    if isinstance(setting, str):
        if setting not in preconditioners.NAMES:
            names = ", ".join(map(repr, preconditioners.NAMES))
            raise ValueError(f"a preconditioner's name must be one of {names}, not {setting!r}")
    elif not (
        setting is None or is_matrix_free(setting) or _is_array(setting) or hasattr(setting, "at")
    ):
        raise TypeError(
            "preconditioner must be a name, a matrix, a function v ↦ M·v or an object with at(x), "
            f"not {setting!r}"
        )


def _is_array(setting: Any) -> bool:
    return hasattr(setting, "shape") or isinstance(setting, list | tuple)


class Builder:
    """Builds named preconditioners for one run."""

    def __init__(self, backend: Backend, hessian: RowHessian, *, single: bool) -> None:
        self.backend = backend
        self.data = SketchData(backend, hessian, single=single)
        self.factor_dtype = self.data.dtype

    def build(self, name: str, sketch: Sketch) -> Operator:
        build = preconditioners.kinds(sketch.shape)[name].build
        try:
            return build(sketch, self.factor_dtype)
        except NeedsDouble:
            self.factor_dtype = self.backend.xp.float64
            return build(sketch, self.factor_dtype)

    def add_mean_step(self, x: Array, direction: Array) -> None:
        """Add the part of the Newton step that these preconditioners leave out.

        Along the mean of the classes f is just the penalty, whose minimum is at 0.
        """
        data, xp = self.data, self.backend.xp
        if data.sums_to_one and data.l2:
            features = data.design.n_features
            means = self.backend.row_sums(data.table(x)[:features, :]) / data.shape.vectors
            table = xp.reshape(direction, (-1, data.shape.vectors))
            table[:features, :] -= means[:, None]


class Preconditioning:
    """A method's `preconditioner` setting, for one run."""

    def __init__(self, oracle: Oracle, setting: Any) -> None:
        self.backend = oracle.backend
        self.setting = setting
        self.builder: Builder | None = None
        self.fixed: Operator | None = None

    def at(self, point: Iterate) -> Operator | None:
        setting, x = self.setting, point.x
        if setting is None:
            return None
        if isinstance(setting, str):
            return self._named(point)
        if not _is_array(setting) and hasattr(setting, "at"):
            given = setting.at(self.backend.copy(x))
            return as_operator(self.backend, "the preconditioner", given, x.shape[0], x.dtype)
        if self.fixed is None:
            self.fixed = as_operator(
                self.backend, "the preconditioner", setting, x.shape[0], x.dtype
            )
        return self.fixed

    def _named(self, point: Iterate) -> Operator:
        hessian = point.evaluation.row_hessian()
        if hessian is None:
            raise ValueError(
                f"the {self.setting!r} preconditioner is for Softmax; for this problem, pass a "
                "matrix or a function"
            )
        if self.builder is None:
            self.builder = Builder(self.backend, hessian, single=False)
        entries = preconditioners.kinds(self.builder.data.shape)[self.setting].entries
        if entries > preconditioners.MOST_ENTRIES:
            raise ValueError(
                f"the {self.setting!r} preconditioner would hold {entries:,} numbers here, and the "
                f"limit is {preconditioners.MOST_ENTRIES:,}; 'diagonal' always fits"
            )
        return self.builder.build(self.setting, Sketch(self.builder.data, hessian))
