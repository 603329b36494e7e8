"""What can be assigned to an iterative receiver or its parts acts and is saved, or is refused."""

from pathlib import Path

import numpy as np
import pytest
from coded_links import QPSK, conv, make_link, pic
from sionna.phy import mimo
from sionna.phy.fec.interleaving import RowColumnInterleaver
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from support import draw, tensor, to_numpy

from sionna_mbdf import IterativeReceiver, MBDFDetector, SISOConvDecoder

# isort: split
import keras

DATA = Path(__file__).parents[1] / "data"


def flat(output):
    return np.concatenate([to_numpy(x).ravel() for x in keras.tree.flatten(output)])


def check_change(receiver, change, expected, inputs):
    before, wanted = flat(receiver(*inputs)), flat(expected(*inputs))
    assert not np.array_equal(before, wanted)
    change()
    for layer in (receiver, IterativeReceiver.from_config(receiver.get_config())):
        np.testing.assert_array_equal(flat(layer(*inputs)), wanted)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("num_iter", 3),
        ("codewords", "across_streams"),
        ("puncturing", [1, 1, 1, 0]),
        ("num_padding_bits", 2),
        ("return_all", True),
        ("feedback", "posterior"),
        ("prior_clip", 0.5),
    ],
)
def test_an_option_of_the_receiver(name, value):
    parts, inputs = (MBDFDetector(*QPSK), SISOConvDecoder(conv())), make_link(conv(), 4).inputs
    receiver = IterativeReceiver(*parts, num_iter=2)
    expected = IterativeReceiver(*parts, **{"num_iter": 2, name: value})
    check_change(receiver, lambda: setattr(receiver, name, value), expected, inputs)


@pytest.mark.parametrize("engine", ["native", "tensor"])
@pytest.mark.parametrize(("name", "value"), [("num_iter", 3), ("llr_max", 2.0)])
def test_an_option_of_an_ldpc_decoder(name, value, engine):
    encoder, detector = LDPC5GEncoder(24, 48), MBDFDetector(*QPSK)

    def build(**options):
        decoder = LDPC5GDecoder(encoder, **{"num_iter": 1, "hard_out": False} | options)
        return IterativeReceiver(detector, decoder, None, 2, engine=engine)

    receiver, inputs = build(), make_link(encoder, 24).inputs
    expected = build(**{name: value})
    check_change(receiver, lambda: setattr(receiver.decoder, name, value), expected, inputs)


def test_what_cannot_act_is_refused_and_changes_nothing():
    receiver = IterativeReceiver(MBDFDetector(*QPSK), LDPC5GDecoder(LDPC5GEncoder(24, 48)))
    before = receiver.get_config()
    for name, value in {
        "num_iter": 0,
        "num_padding_bits": 1,
        "return_tb_crc_status": True,
        "detector": pic(),
        "decoder": SISOConvDecoder(conv()),
        "interleaver": RowColumnInterleaver(4),
        "precision": "double",
        "detector_is_extrinsic": False,
        "num_bits_per_symbol": 4,
    }.items():
        with pytest.raises((AttributeError, ValueError), match=name):
            setattr(receiver, name, value)
    assert receiver.get_config() == before


def test_a_file_of_the_first_release_opens():
    model = keras.saving.load_model(DATA / "receivers.keras")
    saved = np.load(DATA / "receivers.npz")
    ldpc, convolutional, _ = model([tensor(saved[name]) for name in "yhs"])
    np.testing.assert_allclose(to_numpy(ldpc), saved["ldpc"], atol=2e-3)
    np.testing.assert_allclose(to_numpy(convolutional), saved["conv"], atol=2e-3)
    np.testing.assert_allclose(to_numpy(model.layers[-1].detector.beta), 0.7, rtol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: mimo.EPDetector("bit", 4),
        lambda: mimo.KBestDetector("bit", 2, 8, "qam", 4, use_real_rep=True),
    ],
)
def test_detectors_that_work_axis_by_axis_show_their_modulation(make):
    detector, decoder = make(), SISOConvDecoder(conv())
    inputs = [tensor(x) for x in draw(6, 2, 2).inputs]
    expected = decoder(to_numpy(detector(*inputs)).swapaxes(0, 1).reshape(2, 24))[0]
    np.testing.assert_allclose(flat(IterativeReceiver(detector, decoder)(*inputs)), flat(expected))


@pytest.mark.torch
def test_pytorch_modules_inside_are_converted_trained_and_loaded():
    import torch

    class Scaled(torch.nn.Module):
        num_bits_per_symbol = 2

        def __init__(self):
            super().__init__()
            self.inner, self.gain = pic(), torch.nn.Parameter(torch.ones(()))

        def forward(self, y, h, s, prior):
            return self.gain * self.inner(y, h, s, prior)

    encoder = LDPC5GEncoder(24, 48)

    def build():
        decoder = LDPC5GDecoder(encoder, hard_out=False, num_iter=2)
        receiver = IterativeReceiver(Scaled(), decoder, RowColumnInterleaver(4), 2)
        return torch.nn.ModuleDict({"receiver": receiver}).to("cpu")

    parent, fresh, inputs = build(), build(), make_link(encoder, 24).inputs
    optimizer = torch.optim.SGD(parent.parameters(), 0.1)
    parent["receiver"](*inputs).square().mean().backward()
    optimizer.step()
    fresh.load_state_dict(parent.state_dict())
    assert fresh["receiver"].detector.gain.item() == parent["receiver"].detector.gain.item() < 1
    assert all(x.is_meta for x in parent.to("meta")["receiver"].decoder.buffers())
