"""The experiments of Cunche, Savin and Roca's paper, on the codec that carries the data."""

from fecstream.study.run import run_study

__all__ = ["run_study"]
