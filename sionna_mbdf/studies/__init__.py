"""Monte Carlo sweeps that compare receivers on the same draws, and their results.

The names load on first use, so that the command can check its flags without a backend.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .links.study import compare
    from .sweeps.counts import Counts, count
    from .sweeps.plots import plot
    from .sweeps.report import required_snr, table
    from .sweeps.result import Result
    from .sweeps.spreadsheet import write_csv
    from .sweeps.sweep import sweep
    from .training.weights import load_detector

__all__ = [
    "Counts",
    "Result",
    "compare",
    "count",
    "load_detector",
    "plot",
    "required_snr",
    "sweep",
    "table",
    "write_csv",
]

_HOMES = {
    "Counts": "sweeps.counts",
    "Result": "sweeps.result",
    "compare": "links.study",
    "count": "sweeps.counts",
    "load_detector": "training.weights",
    "plot": "sweeps.plots",
    "required_snr": "sweeps.report",
    "sweep": "sweeps.sweep",
    "table": "sweeps.report",
    "write_csv": "sweeps.spreadsheet",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
