"""Multi-branch MMSE decision-feedback MIMO detection for Sionna, as Keras layers.

Importing the package chooses Keras's backend but loads none: each name loads on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import _startup

if TYPE_CHECKING:
    from . import baselines, fec, losses, nr, ofdm, ordering
    from .adaptive import AdaptiveMBDFDetector, DecisionDirectedDetector, RLSChannelEstimator
    from .detector import MBDFDetector
    from .fec import SISOConvDecoder
    from .iterative import IterativeReceiver
    from .published import PublishedMBDFDetector

__version__ = "0.4.0"

__all__ = [
    "AdaptiveMBDFDetector",
    "DecisionDirectedDetector",
    "IterativeReceiver",
    "MBDFDetector",
    "PublishedMBDFDetector",
    "RLSChannelEstimator",
    "SISOConvDecoder",
    "baselines",
    "fec",
    "losses",
    "nr",
    "ofdm",
    "ordering",
]

_startup.prepare()


def __getattr__(name: str) -> Any:
    if name in _startup.HOMES:
        return getattr(importlib.import_module(f".{_startup.HOMES[name]}", __name__), name)
    if name in _startup.MODULES:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
