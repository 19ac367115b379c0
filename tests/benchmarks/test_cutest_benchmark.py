"""The benchmark's rules, on a problem that needs no CUTEst."""

from types import SimpleNamespace

import matplotlib.image
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

import nmr_array as nmr
from benchmarks import cutest

ROSENBROCK = SimpleNamespace(fun=rosen, grad=rosen_der, hess=rosen_hess, x0=np.array([-1.2, 1]))


def test_our_cost_is_the_solvers_own_count():
    problem = nmr.Objective(rosen, grad=rosen_der, hess=rosen_hess)
    result = nmr.solve(problem, ROSENBROCK.x0, gtol=cutest.GTOL)
    record = cutest.run(ROSENBROCK, cutest.OURS)
    assert record["cost"] < record["whole_cost"] == result.oracle_calls


@pytest.mark.parametrize("solver", cutest.SOLVERS)
def test_a_run_is_solved_only_within_the_budget(solver, monkeypatch):
    assert cutest.run(ROSENBROCK, solver)["cost"] > 0
    monkeypatch.setattr(cutest, "MAX_GRADIENTS", 5)
    record = cutest.run(ROSENBROCK, solver)
    assert (record["cost"], record["ending"]) == (None, "over budget")


def test_the_table_compares_only_problems_that_both_solve(tmp_path):
    def runs(*costs):
        return {name: {"cost": c, "whole_cost": c} for name, c in zip("ABCD", costs, strict=True)}

    records = {cutest.OURS: runs(1, 4, 9, None), cutest.BASELINE: runs(4, 4, None, 7)}
    assert "| 3 of 4 | 0.50 (0.50 with the saddle probe) | D |" in cutest.table(records)
    cutest.draw({"main": records}, tmp_path / "profile.png")
    assert matplotlib.image.imread(tmp_path / "profile.png").std() > 0


def test_the_sets_share_no_problem():
    assert len(cutest.SETS["main"]) == 78
    assert not set(cutest.SETS["main"]) & set(cutest.SETS["held-out"])
