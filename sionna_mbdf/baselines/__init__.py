"""The detectors of the paper's comparison that Sionna lacks.

All take the positional arguments of `MBDFDetector` and are called as `(y, h, s, prior=None)`.
"""

from .lattice import LRLinearDetector, LRSICDetector
from .pda import PDADetector
from .qrdm import QRDMDetector
from .sic import SICDetector
from .sphere import ListSphereDecoder, SphereDecoder

__all__ = [
    "LRLinearDetector",
    "LRSICDetector",
    "ListSphereDecoder",
    "PDADetector",
    "QRDMDetector",
    "SICDetector",
    "SphereDecoder",
]
