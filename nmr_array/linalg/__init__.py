"""Krylov solvers and preconditioners, written once for every back end."""
