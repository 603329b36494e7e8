"""Multi-branch MMSE decision-feedback MIMO detection for Sionna, as Keras layers."""

from . import _quiet  # noqa: F401 - acts only in the command, before TensorFlow loads

# isort: split
from . import _environment  # noqa: F401 - must come first: it selects the Keras backend

# isort: split
from . import baselines, ofdm, ordering
from .adaptive.detector import AdaptiveMBDFDetector
from .adaptive.estimation import DecisionDirectedDetector, RLSChannelEstimator
from .detector import MBDFDetector
from .iterative.bcjr import SISOConvDecoder
from .iterative.receiver import IterativeReceiver
from .published import PublishedMBDFDetector

__version__ = "0.1.0"

__all__ = [
    "AdaptiveMBDFDetector",
    "DecisionDirectedDetector",
    "IterativeReceiver",
    "MBDFDetector",
    "PublishedMBDFDetector",
    "RLSChannelEstimator",
    "SISOConvDecoder",
    "baselines",
    "ofdm",
    "ordering",
]
