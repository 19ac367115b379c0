"""The `preconditioner` setting, as a preconditioner for each point."""

from collections.abc import Callable
from typing import Any

from nmr_array.backends.types import Operator
from nmr_array.methods.oracle import Iterate, Oracle


def check_preconditioner(setting: Any) -> None:
    pass


def preconditioner_source(oracle: Oracle, setting: Any) -> Callable[[Iterate], Operator | None]:
    return lambda point: None
