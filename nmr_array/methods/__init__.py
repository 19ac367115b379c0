"""The settings of each method, to pass as `solve(..., method=...)`."""

from nmr_array.methods.gauss_newton import GaussNewton
from nmr_array.methods.lbfgs import LBFGS
from nmr_array.methods.newton_cg import NewtonCG
from nmr_array.methods.newton_mr import NewtonMR, NewtonMRExact
from nmr_array.methods.nonconvex import NewtonMRNonconvex
from nmr_array.methods.nonlinear_cg import NonlinearCG
from nmr_array.methods.trust_region import TrustRegion

__all__ = [
    "NewtonMR",
    "NewtonMRExact",
    "NewtonMRNonconvex",
    "NewtonCG",
    "LBFGS",
    "NonlinearCG",
    "GaussNewton",
    "TrustRegion",
]
