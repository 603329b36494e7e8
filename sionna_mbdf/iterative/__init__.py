"""Detection and decoding in turns."""

from .receiver import IterativeReceiver

__all__ = ["IterativeReceiver"]
