"""Scripts that read the properties of Sionna's decoders get the same from ours."""

import pytest
from scipy import sparse
from sionna.phy import nr
from sionna.phy.fec import ldpc
from support import sionna_properties

from sionna_mbdf import fec

# Keras owns the first two names. The decoders draw no random numbers.
OTHERS = {"built", "dtype", "np_rng", "py_rng", "torch_rng"}


def assert_same_properties(ours, theirs):
    names = sionna_properties(theirs)
    assert {"n", "cdtype"} <= names
    for name in names - OTHERS:
        found, expected = getattr(ours, name), getattr(theirs, name)
        if sparse.issparse(expected):
            assert found.shape == expected.shape and not (found != expected).nnz
        else:
            assert found == expected, name


@pytest.mark.parametrize(
    ("code", "options"),
    [
        ((100, 200, 2), {}),
        ((90, 98), {"precision": "double"}),  # the first four rows stay
        ((400, 1000, 4, "bg1"), {"num_iter": 3, "llr_max": 9.0}),
        ((100, 200), {"prune_pcm": False}),
        pytest.param((100, 200), {"harq_mode": True}, marks=pytest.mark.torch),
    ],
)
def test_ldpc_decoder(code, options):
    encoder = ldpc.LDPC5GEncoder(*code)
    ours, theirs = (kind(encoder, **options) for kind in (fec.LDPC5GDecoder, ldpc.LDPC5GDecoder))
    assert_same_properties(ours, theirs)
    assert fec.LDPC5GDecoder.from_config(ours.get_config()).num_edges == theirs.num_edges


@pytest.mark.parametrize("precision", ["single", "double"])
def test_transport_block_decoder(precision):
    encoder = nr.TBEncoder(200, 600, 1 / 3, 2, precision=precision)
    decoders = (kind(encoder, precision=precision) for kind in (fec.TBDecoder, nr.TBDecoder))
    assert_same_properties(*decoders)
