"""Multi-branch detection on an OFDM resource grid."""

from .layers import MBDFDetector, MBDFDetectorWithPrior

__all__ = ["MBDFDetector", "MBDFDetectorWithPrior"]
