"""What can be assigned to a layer acts and is saved, or is refused."""

import numpy as np
import pytest
from kinds import ARGUMENTS, FLAT, KINDS, assert_same_output
from numpy.testing import assert_array_equal
from support import to_numpy

from sionna_mbdf import MBDFDetector
from sionna_mbdf.layers import checks
from sionna_mbdf.layers.base import Layer
from sionna_mbdf.layers.options import Setting

# isort: split
import keras


def another(value):
    if isinstance(value, bool):
        return not value
    return value + 1 if isinstance(value, int) else value / 2


@pytest.mark.parametrize("name", KINDS)
def test_every_option_is_saved_or_refused(name):
    config = KINDS[name].build(0.5).get_config()
    numbers = {k: another(v) for k, v in config.items() if isinstance(v, int | float)}
    assert numbers
    for key, value in numbers.items():
        layer = KINDS[name].build(0.5)
        try:
            setattr(layer, key, value)
        except (AttributeError, ValueError, TypeError) as error:
            assert key in str(error)
            assert layer.get_config()[key] == config[key]
        else:
            assert layer.get_config()[key] == pytest.approx(value)
            rebuilt = type(layer).from_config(layer.get_config())
            if key != "num_padding_bits":  # the inputs would no longer fit
                assert_same_output(layer, rebuilt, name)


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("detector", "num_streams"),
        ("detector", "precision"),
        ("detector", "constellation"),
        ("detector", "ordering"),
        ("ofdm", "detector"),
        ("ofdm", "num_stages"),
        ("iterative_ldpc", "decoder"),
    ],
)
def test_parts_and_options_of_parts_are_refused(name, key):
    layer = KINDS[name].build(0.5)
    for value in (3, keras.layers.Identity()):
        with pytest.raises(AttributeError, match=f"{key}=.*build a new one.*trainable"):
            setattr(layer, key, value)
        assert getattr(layer, key, None) is not value


def test_programs_keep_their_own_attributes():
    class Scaled(MBDFDetector):
        def __init__(self, gain, hard_out=False):
            self.early = 1
            super().__init__(*ARGUMENTS, hard_out=hard_out)
            self.gain, self.hard_out, self.num_streams = gain, hard_out, 2

        def call(self, y, h, s, prior=None):
            return self.gain * super().call(y, h, s, prior)

    plain, scaled = MBDFDetector(*ARGUMENTS), Scaled(2.0)
    plain.label, scaled.early, scaled.gain, scaled.hard_out = "mine", 2, 3.0, False
    plain.label += " again"
    assert (plain.label, scaled.early) == ("mine again", 2)
    assert_array_equal(to_numpy(scaled(*FLAT)), 3 * to_numpy(plain(*FLAT)))
    with pytest.raises(AttributeError, match="num_streams=3"):
        scaled.num_streams = 3


def test_a_setting_is_checked_acts_and_is_saved():
    class Repeat(Layer):
        _real_inputs = ("x",)
        times = Setting(checks.count)

        def __init__(self, times, **kwargs):
            super().__init__(**kwargs)
            self.times = times

        def call(self, x):
            return self.times * x

    layer = Repeat(2)
    layer.times = 3
    with pytest.raises(ValueError, match=r"times.*0"):
        layer.times = 0
    assert to_numpy(layer(np.ones(1))) == Repeat.from_config(layer.get_config()).times == 3
