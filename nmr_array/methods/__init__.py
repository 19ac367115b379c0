"""The settings of each method, to pass as `solve(..., method=...)`."""

from nmr_array.methods.newton_mr import NewtonMR, NewtonMRExact

__all__ = [
    "NewtonMR",
    "NewtonMRExact",
]
