"""The decoders that an iterative receiver takes."""

from typing import Any

from sionna.phy.fec.conv import BCJRDecoder, ViterbiDecoder
from sionna.phy.fec.ldpc import LDPCBPDecoder
from sionna.phy.nr import TBDecoder

from .. import fec
from ..backend import sionna_blocks
from ..fec import transport_block
from ..fec.bcjr import SISOConvDecoder
from ..fec.segmentation import Segmentation
from .decoding import Convolutional, DecoderAdapter, refuse_own_call
from .ldpc import LayeredLDPC, SionnaLDPC
from .transport_blocks import LayeredTransportBlocks, TransportBlocks


def adapt(decoder: Any) -> DecoderAdapter:
    """The interface to `decoder`."""
    if isinstance(decoder, fec.LDPC5GDecoder):
        refuse_own_call(decoder, fec.LDPC5GDecoder)
        return LayeredLDPC(decoder, decoder._codes[(0,)])
    if isinstance(decoder, LDPCBPDecoder):
        return SionnaLDPC(decoder)
    if isinstance(decoder, fec.TBDecoder):
        refuse_own_call(decoder, fec.TBDecoder)
        return LayeredTransportBlocks(decoder)
    if isinstance(decoder, TBDecoder):
        refuse_own_call(decoder, TBDecoder)
        encoder, inner = sionna_blocks.transport_parts(decoder)
        return TransportBlocks(
            decoder, Segmentation(transport_block.of_encoder(encoder)), adapt(inner)
        )
    if not isinstance(decoder, SISOConvDecoder | ViterbiDecoder | BCJRDecoder):
        raise TypeError(
            "decoder must be a SISOConvDecoder, an LDPC5GDecoder or a TBDecoder, or Sionna's "
            f"LDPCBPDecoder, ViterbiDecoder or BCJRDecoder, or a list of those, got {decoder!r}"
        )
    if isinstance(decoder, ViterbiDecoder):
        mode = sionna_blocks.viterbi_mode(decoder)
        if mode != ("soft_llr", True):
            raise ValueError(
                f"decoder must have (method, return_info_bits) = ('soft_llr', True), got {mode}"
            )
    return Convolutional(decoder, iterates=isinstance(decoder, SISOConvDecoder))
