"""The detector as the paper defines it. Numbers in parentheses are the paper's equations."""

from .detector import Filters, PublishedMBDFDetector

__all__ = ["Filters", "PublishedMBDFDetector"]
