"""Monte Carlo sweeps that compare receivers on the same draws, and their results."""

from ._counts import Counts, count
from ._report import plot, table
from ._result import Result
from ._sweep import sweep

__all__ = ["Counts", "Result", "count", "plot", "sweep", "table"]
