"""Hard output that agrees with the soft output."""

from collections.abc import Sequence

from keras import ops

from ..backend import Tensor
from ..core import lanes
from ..core.alphabet import Alphabet, Tables
from ..core.linear import Evidence
from ..core.readout import Readout


def likeliest(readout: Readout, alphabet: Alphabet, logits: Sequence[Tensor]) -> Tensor:
    """The likeliest value of each bit [K,m], or symbol [K], under log-posterior tables."""
    if readout.bits:
        zero, one = alphabet.bit_masses(logits, readout.reduce)
        return ops.cast(ops.swapaxes(one > zero, 0, 1), readout.dtype)
    (masses,) = alphabet.symbol_masses(logits, readout.reduce)
    return lanes.first_largest(masses)


def output(
    readout: Readout, alphabet: Alphabet, seen: Evidence, tables: Tables, prior: Tensor | None
) -> Tensor:
    """The output of a detector whose posterior is Gaussian evidence [K] times the `tables`."""
    if readout.hard:
        return likeliest(readout, alphabet, alphabet.logits(seen, tables))
    return readout.of_evidence(alphabet, seen, tables, prior)
