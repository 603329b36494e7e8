"""The way round the overflow in the constructor of Sionna's K-Best, and its LLR clip."""

import numpy as np
from sionna.phy.mimo import KBestDetector
from support import MODES, draw, runner

from sionna_mbdf.backend.sionna_kbest import k_best


def test_16_streams_of_16qam_are_detected():
    link = draw(batch=8, antennas=16, streams=16, snr_db=45)
    bits = runner(k_best("bit", 16, 4, "qam", 4, hard_out=True))(*link.inputs)
    np.testing.assert_array_equal(bits, link.bits)


def test_the_llrs_are_sionnas_within_the_clip():
    link = draw(batch=50, antennas=2, streams=2, snr_db=8)
    expected = runner(KBestDetector("bit", 2, 8, "qam", 4))(*link.inputs)
    llr = runner(k_best("bit", 2, 8, "qam", 4, llr_clip=3), MODES[-1])(*link.inputs)
    assert np.abs(expected).max() == 20
    np.testing.assert_allclose(llr, np.clip(expected, -3, 3), atol=1e-3)
