"""The detector as the paper defines it. Numbers in parentheses are the paper's equations."""

from .detector import PublishedMBDFDetector

__all__ = ["PublishedMBDFDetector"]
