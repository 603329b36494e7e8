"""TS 38.211, 6.3.1.3: a codeword's symbols are dealt to its user's layers in turn."""

from ..engines.arrays import Array, library


def to_codewords(llr: Array) -> Array:
    """[B,users,coded bits] from LLRs [B,users,layers,symbols,bits per symbol]."""
    xp, (_, users, layers, symbols, num_bits) = library(llr), llr.shape
    return xp.reshape(xp.swapaxes(llr, 2, 3), (-1, users, symbols * layers * num_bits))


def to_streams(llr: Array, layers: int, num_bits: int) -> Array:
    """[B,users·layers,symbols,num_bits] from LLRs [B,users,coded bits]."""
    xp, users, symbols = library(llr), llr.shape[1], llr.shape[2] // (layers * num_bits)
    llr = xp.swapaxes(xp.reshape(llr, (-1, users, symbols, layers, num_bits)), 2, 3)
    return xp.reshape(llr, (-1, users * layers, symbols, num_bits))
