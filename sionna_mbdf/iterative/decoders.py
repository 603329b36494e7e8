"""The decoders that an iterative receiver takes."""

from typing import Any

from sionna.phy.fec.conv import BCJRDecoder, ViterbiDecoder
from sionna.phy.fec.ldpc import LDPCBPDecoder
from sionna.phy.nr import TBDecoder

from ..backend import sionna_blocks
from .bcjr import SISOConvDecoder
from .decoding import Convolutional, Decoding
from .ldpc import LDPC
from .transport_blocks import TransportBlocks


def adapt(decoder: Any) -> Decoding:
    """The interface to `decoder`."""
    if isinstance(decoder, LDPCBPDecoder):
        return LDPC(decoder)
    if isinstance(decoder, TBDecoder):
        return TransportBlocks(decoder)
    if not isinstance(decoder, SISOConvDecoder | ViterbiDecoder | BCJRDecoder):
        raise TypeError(
            "decoder must be a SISOConvDecoder, or Sionna's LDPC5GDecoder, LDPCBPDecoder, "
            f"TBDecoder, ViterbiDecoder or BCJRDecoder, or a list of those, got {decoder!r}"
        )
    if isinstance(decoder, ViterbiDecoder):
        mode = sionna_blocks.viterbi_mode(decoder)
        if mode != ("soft_llr", True):
            raise ValueError(
                f"decoder must have (method, return_info_bits) = ('soft_llr', True), got {mode}"
            )
    return Convolutional(decoder, iterates=isinstance(decoder, SISOConvDecoder))
