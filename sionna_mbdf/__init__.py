"""Multi-branch MMSE decision-feedback MIMO detection for Sionna, as Keras layers."""

from . import _environment  # noqa: F401 - must come first: it selects the Keras backend

# isort: split
from . import baselines, ordering
from .adaptive import AdaptiveMBDFDetector
from .detector import MBDFDetector
from .estimation import DecisionDirectedDetector, RLSChannelEstimator
from .published import PublishedMBDFDetector

__version__ = "0.1.0"

__all__ = [
    "AdaptiveMBDFDetector",
    "DecisionDirectedDetector",
    "MBDFDetector",
    "PublishedMBDFDetector",
    "RLSChannelEstimator",
    "baselines",
    "ordering",
]
