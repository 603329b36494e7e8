"""5G transport blocks in the iterative receiver, against Sionna's TBDecoder and PUSCHReceiver."""

import numpy as np
import pytest
from coded_links import QPSK, decode_in_passes, reloaded
from reference.transport_reference import encode
from sionna.phy import mimo, nr
from sionna.phy.mapping import Mapper
from support import MODES, gaussian, gaussian_prior, tensor, to_numpy

from sionna_mbdf import IterativeReceiver, MBDFDetector, backend, fec, ofdm


@pytest.mark.parametrize(
    ("sizes", "options", "sigma"),
    [
        ((200, 600, 1 / 3, 2), {"use_scrambler": False}, 2.0),  # padded to 208 bits
        ((8456, 11002, 0.77, 2), {"n_rnti": 77, "n_id": 5}, 4.3),  # two code blocks that differ
    ],
)
def test_passes_equal_sionnas_decoder_and_the_prior_fits_what_was_sent(sizes, options, sigma):
    encoder = nr.TBEncoder(*sizes, **options)
    bits = np.random.default_rng(0).integers(2, size=(8, 1, sizes[0]))
    sent = to_numpy(encoder(tensor(bits)))[:, 0]
    llr = gaussian_prior(sent, sigma)
    llr[0] = 9 * (2 * sent[0] - 1)
    found, prior = decode_in_passes(nr.TBDecoder(encoder, 2, "minsum"), llr, 2)
    expected = to_numpy(nr.TBDecoder(encoder, 4, "minsum")(tensor(llr[:, None]))[0])
    np.testing.assert_array_equal(found, expected[:, 0])
    assert np.any(found != bits[:, 0])
    np.testing.assert_array_equal(found[0], bits[0, 0])
    agreement = prior[0] * (2 * sent[0] - 1)  # zero where two rounds have not yet reached
    assert agreement.min() >= 0 and np.median(agreement) > 5


class Uplink:
    """Two users with two layers each on four antennas, over a flat channel that is estimated."""

    def __init__(self, batch, no):
        configs = [nr.PUSCHConfig() for _ in range(2)]
        for i, config in enumerate(configs):
            config.n_size_bwp, config.n_rnti, config.tb.mcs_index = 1, 7 + i, 13
            config.num_antenna_ports = config.num_layers = 2
            config.dmrs.dmrs_port_set, config.dmrs.additional_position = [2 * i, 2 * i + 1], 2
        self.transmitter, self.no = nr.PUSCHTransmitter(configs), tensor(no)
        grid, rng = self.transmitter.resource_grid, np.random.default_rng(0)
        x, self.bits = map(to_numpy, self.transmitter(batch))
        y = np.einsum("bmuk,buktf->bmtf", gaussian(rng, batch, 4, 2, 2), x)[:, None]
        self.y = tensor(y + np.sqrt(no) * gaussian(rng, *y.shape))
        estimator = nr.PUSCHLSChannelEstimator(grid, 1, 2, 2, interpolation_type="lin")
        self.inputs = [self.y, *estimator(self.y, self.no), tensor(np.full(batch, no))]
        self.layout = "bit", "app", grid, mimo.StreamManagement(np.ones((1, 2)), 2), "qam", 4
        self.code = config.tb_size, config.num_coded_bits, config.tb.target_coderate, 4, 2

    def decoder(self, rounds, users=(7, 8)):
        return nr.TBDecoder(nr.TBEncoder(*self.code, list(users), [1] * len(users)), rounds)

    def lost(self, bits):
        return np.any(to_numpy(bits) != self.bits, axis=-1)


@pytest.fixture(scope="module")
def uplink():
    from sionna.phy import config

    config.seed = 1
    return Uplink(48, 0.14)


@pytest.mark.slow
def test_one_pass_is_sionnas_pusch_receiver_and_more_lose_fewer_blocks(uplink):
    detector = ofdm.MBDFDetector(*uplink.layout)
    plain = nr.PUSCHReceiver(uplink.transmitter, mimo_detector=detector)(uplink.y, uplink.no)
    once = IterativeReceiver(detector, uplink.decoder(20))(*uplink.inputs)
    np.testing.assert_array_equal(uplink.lost(once), uplink.lost(plain))
    parts = ofdm.MBDFDetectorWithPrior(*uplink.layout), uplink.decoder(5), None, 4
    bits, status = IterativeReceiver(*parts, return_tb_crc_status=True)(*uplink.inputs)
    np.testing.assert_array_equal(to_numpy(status), ~uplink.lost(bits))
    assert 0 < uplink.lost(bits).sum() < 0.8 * uplink.lost(plain).sum()


def test_a_decoder_per_user_equals_one_for_all_also_saved_and_compiled(uplink, tmp_path):
    detector = ofdm.MBDFDetectorWithPrior(*uplink.layout)
    expected = to_numpy(IterativeReceiver(detector, uplink.decoder(3), None, 2)(*uplink.inputs))
    decoders = [uplink.decoder(3, [user]) for user in (7, 8)]
    receiver = IterativeReceiver(detector, decoders, None, 2, return_tb_crc_status=True)
    loaded = reloaded(receiver, uplink.inputs, tmp_path)
    compiled = backend.compiled(lambda x: receiver(*x), MODES[-1])
    for function in (loaded, compiled):
        bits, status = (np.hstack([to_numpy(x) for x in xs]) for xs in function(uplink.inputs))
        np.testing.assert_array_equal(status, ~uplink.lost(expected))
        np.testing.assert_array_equal(bits[status], expected[status])


def test_a_block_spans_its_layers_also_without_a_grid():
    encoder, rng = nr.TBEncoder(48, 144, 1 / 3, 2, num_layers=2), np.random.default_rng(0)
    bits = rng.integers(2, size=(4, 1, 48))
    x = to_numpy(nr.LayerMapper(2)(Mapper("qam", 2)(encoder(tensor(bits)))))
    h = gaussian(rng, 4, 1, 36, 2, 2)
    receiver = IterativeReceiver(MBDFDetector(*QPSK), nr.TBDecoder(encoder, 3), None, 2)
    found = receiver(np.einsum("butmk,bukt->butm", h, x), h, 0.01 * np.eye(2))
    np.testing.assert_array_equal(to_numpy(found), bits)


@pytest.mark.parametrize("rv", [None, [3, 0]])
def test_a_decoder_of_the_standard_iterates_also_after_saving(rv, engine):
    grant, rng = (48, 400, 120 / 1024, 2, 2), np.random.default_rng(0)  # the buffer repeats
    bits = rng.integers(2, size=(4, 48))
    words = [[encode(b, *grant[1:], version, 9, 5) for version in rv or [0]] for b in bits]
    x = to_numpy(Mapper("qam", 2)(tensor(np.reshape(words, (4, -1))))).reshape(4, -1, 2)
    h = gaussian(rng, *x.shape, 2)
    y = (h @ x[..., None])[..., 0] + 3**0.5 * gaussian(rng, *x.shape)
    decoder = fec.TBDecoder.from_standard(*grant, n_rnti=9, n_id=5, num_bp_iter=3)
    first = IterativeReceiver(MBDFDetector(*QPSK), decoder, None, 3, return_tb_crc_status=True)
    found, holds = IterativeReceiver.from_config(first.get_config())(y, h, 3 * np.eye(2), rv=rv)
    np.testing.assert_array_equal(to_numpy(found), bits)
    assert to_numpy(holds).all()


def test_refuses_codewords_of_another_number_of_users():
    decoder = nr.TBDecoder(nr.TBEncoder(48, 96, 0.5, 2, 1, [1, 2, 3], [1, 1, 1]))
    with pytest.raises(ValueError, match=r"num_tx=3 needs .* got \[6, 2, 96\]"):
        IterativeReceiver(MBDFDetector(*QPSK), decoder)(np.ones((6, 48, 2)), np.eye(2), np.eye(2))
