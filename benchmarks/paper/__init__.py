"""The numerical experiments of the Newton-MR paper. See docs/paper.md."""

from benchmarks.paper.experiment import Case, Experiment, Instance

__all__ = ["Case", "Experiment", "Instance"]
