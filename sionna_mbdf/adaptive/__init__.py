"""Detection without channel knowledge."""

from .detector import AdaptiveMBDFDetector
from .estimation import DecisionDirectedDetector, RLSChannelEstimator

__all__ = ["AdaptiveMBDFDetector", "DecisionDirectedDetector", "RLSChannelEstimator"]
