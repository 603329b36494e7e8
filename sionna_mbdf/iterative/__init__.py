"""Detection and decoding in turns."""

from .bcjr import SISOConvDecoder
from .receiver import IterativeReceiver

__all__ = ["IterativeReceiver", "SISOConvDecoder"]
