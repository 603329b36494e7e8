"""Multi-branch detection and channel interpolation on an OFDM resource grid."""

from .estimator import AdaptiveEstimator
from .interpolator import AdaptiveInterpolator
from .layers import MBDFDetector, MBDFDetectorWithPrior

__all__ = ["AdaptiveEstimator", "AdaptiveInterpolator", "MBDFDetector", "MBDFDetectorWithPrior"]
