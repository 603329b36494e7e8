"""Monte Carlo sweeps that compare receivers on the same draws, and their results."""

from .sweeps.counts import Counts, count
from .sweeps.report import plot, table
from .sweeps.result import Result
from .sweeps.sweep import sweep

__all__ = ["Counts", "Result", "count", "plot", "sweep", "table"]
