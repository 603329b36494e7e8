"""Scripts that read the properties of Sionna's detectors and receiver get the same from ours."""

import numpy as np
import pytest
from sionna.phy import mimo, nr
from sionna.phy import ofdm as their_ofdm
from support import sionna_properties, to_numpy

from sionna_mbdf import MBDFDetector, ofdm
from sionna_mbdf.nr import PUSCHReceiver

# Keras owns the first two names. Our layers draw no random numbers, and have no list to convert.
OTHERS = {"built", "dtype", "np_rng", "py_rng", "torch_rng", "list2llr"}


def pairs(precision):
    """Each of our layers, and the blocks that it stands in for."""
    common, streams = {"precision": precision}, mimo.StreamManagement(np.ones((1, 1)), 1)
    sender = nr.PUSCHTransmitter(nr.PUSCHConfig(n_size_bwp=1), **common)
    grid = sender.resource_grid
    on_grid, flat = ("bit", "app", grid, streams, "qam", 4), ("bit", "app", 2, "qam", 4)
    for ours, arguments, theirs in (
        (PUSCHReceiver, [sender], nr.PUSCHReceiver),
        (ofdm.MBDFDetector, on_grid, their_ofdm.MaximumLikelihoodDetector),
        (ofdm.MBDFDetectorWithPrior, on_grid, their_ofdm.MaximumLikelihoodDetectorWithPrior),
        (ofdm.AdaptiveEstimator, [grid], their_ofdm.LSChannelEstimator),
        (MBDFDetector, flat, mimo.MaximumLikelihoodDetector),
    ):
        yield ours(*arguments, **common), theirs(*arguments, **common)
    yield MBDFDetector(*flat, **common), mimo.KBestDetector("bit", 2, 4, "qam", 4, **common)


@pytest.mark.parametrize("precision", ["single", "double"])
def test_our_layers_have_the_properties_of_sionnas_blocks(precision):
    for ours, theirs in pairs(precision):
        names = sionna_properties(theirs)
        assert {"cdtype", "precision"} <= names
        for name in names - OTHERS:
            value, expected = getattr(ours, name), getattr(theirs, name)
            if name == "constellation":
                np.testing.assert_array_equal(to_numpy(value.points), to_numpy(expected.points))
            elif name == "resource_grid":
                pilots = (to_numpy(x.pilot_pattern.pilots) for x in (value, expected))
                np.testing.assert_array_equal(*pilots)
            else:
                assert value == expected, name


def test_each_stream_may_have_its_constellation():
    constellations = MBDFDetector("bit", "app", 2, "qam", [2, 6]).constellation
    assert [x.num_bits_per_symbol for x in constellations] == [2, 6]
