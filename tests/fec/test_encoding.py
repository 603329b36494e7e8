"""The encoders on the host, against Sionna's."""

import numpy as np
import pytest
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.nr import TBEncoder
from support import tensor, to_numpy

from sionna_mbdf.fec import encoding


def assert_same_codewords(ours, sionnas, *shape):
    bits = np.random.default_rng(0).integers(2, size=(*shape, sionnas.k), dtype=np.uint8)
    np.testing.assert_array_equal(ours(bits), to_numpy(sionnas(tensor(bits.astype(np.float32)))))


# Both base graphs, and the lifting sizes of the sets whose first parity column differs.
@pytest.mark.parametrize(
    ("k", "n", "order"),
    [
        (20, 40, None),
        (100, 500, 2),
        (864, 1152, 4),
        (1100, 2400, 6),
        (2400, 4000, None),
        (4500, 5400, 4),
        (8448, 25344, 8),
    ],
)
def test_ldpc_codewords_are_sionnas(k, n, order):
    sionnas = LDPC5GEncoder(k, n, order)
    assert_same_codewords(encoding.LDPCEncoder(sionnas), sionnas, 2, 3)


@pytest.mark.parametrize(
    ("size", "n", "rate", "order"),
    [(1000, 2304, 0.45, 4), (4992, 9216, 0.54, 4), (18960, 27654, 0.7, 6), (3976, 17002, 0.24, 2)],
)
def test_transport_blocks_are_sionnas(size, n, rate, order):
    sionnas = TBEncoder(size, n, rate, order, n_rnti=[1, 77], n_id=[1, 500])
    assert_same_codewords(encoding.TBEncoder(sionnas), sionnas, 3, 2)
