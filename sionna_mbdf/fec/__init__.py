"""Channel decoders."""

from . import standard
from .bcjr import SISOConvDecoder
from .ldpc import LDPC5GDecoder
from .transport import TBDecoder

__all__ = ["LDPC5GDecoder", "SISOConvDecoder", "TBDecoder", "standard"]
