"""This package's LDPC decoders in the iterative receiver, and HARQ with them and with Sionna's."""

import numpy as np
import pytest
from coded_links import QPSK, block_errors, decode_in_passes, make_link, reloaded
from sionna.phy import mimo, nr
from sionna.phy.fec import ldpc
from sionna.phy.mapping import Mapper
from sionna.phy.ofdm import ResourceGrid, ResourceGridMapper
from support import MODES, gaussian, gaussian_prior, runner, tensor, to_numpy

from sionna_mbdf import IterativeReceiver, MBDFDetector, backend, ofdm
from sionna_mbdf.fec import LDPC5GDecoder, TBDecoder
from sionna_mbdf.iterative.detectors import DetectorAdapter

ENCODER = ldpc.LDPC5GEncoder(100, 200, 2)


@pytest.mark.parametrize("early_stop", [False, True])
def test_passes_go_on_where_the_last_one_stopped(early_stop, engine):
    sent = to_numpy(ENCODER(tensor(np.random.default_rng(0).integers(2, size=(12, 100)))))
    llr = gaussian_prior(sent, 2.6)
    llr[0] = 3 * (2 * sent[0] - 1)
    options = {"hard_out": False, "num_iter": 2, "early_stop": early_stop, "llr_max": 1e3}
    decoder = LDPC5GDecoder(ENCODER, precision="double", **options)
    found, prior = decode_in_passes(decoder, llr, 3, prior_clip=1e4)
    np.testing.assert_allclose(found, to_numpy(decoder(llr, num_iter=6)), atol=1e-9)
    decoder.return_infobits = False
    four, five = (to_numpy(decoder(llr, num_iter=n)) for n in (4, 5))
    done = np.all(four == five, axis=1, keepdims=True)
    assert 0 < done.sum() < 12 if early_stop else not done.any()
    np.testing.assert_allclose(prior, np.where(done, 1e3 * (2 * sent - 1), four - llr), atol=1e-9)


def test_what_lies_beyond_llr_max_is_not_fed_back():
    decoder = LDPC5GDecoder(ENCODER, num_iter=1, llr_max=2.0)
    llr = gaussian_prior(np.zeros((2, 200)), 2.0)
    priors = [decode_in_passes(decoder, x, 2)[1] for x in (llr, llr.clip(-2, 2))]
    np.testing.assert_array_equal(*priors)


def batch_sizes(monkeypatch):
    sizes, call = [], DetectorAdapter.__call__

    def counting(self, inputs, prior):
        sizes.append(prior.shape[0])
        return call(self, inputs, prior)

    monkeypatch.setattr(DetectorAdapter, "__call__", counting)
    return sizes


def test_decoded_frames_are_not_detected_again_and_iterating_gains(monkeypatch):
    link, detector = make_link(ENCODER, 100, batch=200, no=0.9), MBDFDetector(*QPSK)
    inputs = [tensor(x) for x in (*link.inputs[:2], 0.9 * np.eye(2))]
    once = IterativeReceiver(detector, LDPC5GDecoder(ENCODER, num_iter=12), None, 1)(*inputs)
    decoder, sizes = LDPC5GDecoder(ENCODER, hard_out=False, num_iter=3), batch_sizes(monkeypatch)
    receiver = IterativeReceiver(detector, decoder, None, 4)
    found = to_numpy(receiver(*inputs))
    assert sizes == sorted(sizes, reverse=True) and 0 < sizes[-1] < 100
    assert block_errors(found, link) < 0.7 * block_errors(once, link)
    for mode in MODES[1:]:
        np.testing.assert_allclose(runner(receiver, mode)(*map(to_numpy, inputs)), found, atol=1e-3)

    def wrapped(y, h, s, prior):  # is given every frame in every pass
        return detector(y, h, s, prior)

    plain = IterativeReceiver(wrapped, decoder, None, 4, num_bits_per_symbol=2)
    np.testing.assert_allclose(to_numpy(plain(*inputs)), found, atol=1e-3)
    assert sizes[-1] == 200


@pytest.mark.parametrize("mode", MODES[:2])
def test_transport_blocks_on_a_grid_whose_slots_differ_in_noise(mode, monkeypatch, tmp_path):
    grid, rng = ResourceGrid(6, 12, 30e3, num_tx=2), np.random.default_rng(0)
    encoder = nr.TBEncoder(48, 144, 1 / 3, 2, 1, [1, 2], [3, 4])
    bits, no = rng.integers(2, size=(4, 2, 48)), np.array([0.01, 30, 0.01, 0.01])
    x = to_numpy(ResourceGridMapper(grid)(Mapper("qam", 2)(encoder(tensor(bits)))[:, :, None]))
    h = gaussian(rng, 4, 1, 3, 2, 1, 6, 12)
    y = np.einsum("brmuktf,buktf->brmtf", h, x)
    y = y + np.sqrt(no).reshape(4, 1, 1, 1, 1) * gaussian(rng, *y.shape)
    y[3, 0, 0, 0, 0] = np.nan
    streams = mimo.StreamManagement(np.ones((1, 2)), 1)
    detector = ofdm.MBDFDetectorWithPrior("bit", "app", grid, streams, "qam", 2)
    receiver = IterativeReceiver(detector, TBDecoder(encoder, 5), return_tb_crc_status=True)
    inputs, sizes = [tensor(x) for x in (y, h, np.zeros(h.shape), no)], batch_sizes(monkeypatch)
    found, holds = map(to_numpy, backend.compiled(lambda x: receiver(*x), mode)(inputs))
    np.testing.assert_array_equal(holds.T, [[True, False, True, False]] * 2)
    np.testing.assert_array_equal(found[::2], bits[::2])
    assert sizes == ([4, 2, 2, 2, 2] if mode == "eager" else [None] * 5)
    np.testing.assert_array_equal(to_numpy(reloaded(receiver, inputs, tmp_path)(inputs)[0]), found)
    assert to_numpy(receiver(*(x[::2] for x in inputs))[1]).all()  # leaves no frame to detect


@pytest.mark.torch
@pytest.mark.parametrize("kind", [LDPC5GDecoder, ldpc.LDPC5GDecoder])
def test_redundancy_versions_also_after_saving(kind, engine):
    encoder = ldpc.LDPC5GEncoder(60, 160, 2)
    decoder = kind(encoder, hard_out=False, num_iter=3, harq_mode=True)
    first = IterativeReceiver(MBDFDetector(*QPSK), decoder, None, 3)
    receiver = IterativeReceiver.from_config(first.get_config())
    for rv, no in ([3], 0.01), ([0, 2, 0], 0.8):
        link = make_link(lambda x, rv=rv: encoder(x, rv=rv).flatten(-2), 60, no=no)
        assert block_errors(receiver(*link.inputs, rv=rv), link) == 0
    llr = gaussian_prior(np.zeros((4, 2, 160)), 0.9)
    receiver = IterativeReceiver(decode_only, decoder, None, 2, num_bits_per_symbol=1)
    found = receiver(llr.reshape(4, 320, 1), np.eye(1), np.eye(1), rv=[3, 1])[:, 0]
    expected = decoder(tensor(llr), rv=[3, 1], num_iter=6)
    np.testing.assert_allclose(to_numpy(found), to_numpy(expected), atol=1e-3)


def decode_only(y, h, s, prior):
    return backend.split(y)[0][..., None]


@pytest.mark.parametrize(
    "make",
    [
        lambda: LDPC5GDecoder(ENCODER),
        lambda: ldpc.LDPC5GDecoder(ENCODER),
        lambda: nr.TBDecoder(nr.TBEncoder(48, 200, 0.24, 2)),
    ],
)
def test_redundancy_versions_need_harq_mode(make):
    receiver = IterativeReceiver(MBDFDetector(*QPSK), make())
    with pytest.raises(ValueError, match="rv needs an LDPC5GDecoder with harq_mode=True"):
        receiver(*make_link(ENCODER, 100).inputs, rv=[3])
