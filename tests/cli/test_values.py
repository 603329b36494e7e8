"""Numbers and detectors as people type them."""

import argparse

import pytest

from sionna_mbdf.cli import values
from sionna_mbdf.studies.links import units
from sionna_mbdf.studies.links.choices import choose
from sionna_mbdf.studies.links.options import for_comparing
from sionna_mbdf.studies.links.settings import LinkSettings


@pytest.mark.parametrize(
    ("text", "expected", "matlab"),
    [
        ("0:20:5", [0, 5, 10, 15, 20], False),
        ("0:5:20", [0, 5, 10, 15, 20], True),
        ("5:5:20", [5, 10, 15, 20], True),
        ("10:2:14", [10, 12, 14], True),
        ("-10:5:10", [-10, -5, 0, 5, 10], True),
        ("20:-10:0", [20, 10, 0], True),
        ("0:0.1:0.3", [0, 0.1, 0.2, 0.3], True),
        ("-10:5:15", [-10, 5], False),
        ("0:10:3", [0, 3, 6, 9], False),
        ("7:7:1", [7], False),
        ("3:5", [3, 4, 5], False),
        ("0,5,10", [0, 5, 10], False),
        ("10,20", [10, 20], False),
        ("[0, 5]", [0, 5], False),
        ("7.5,9", [7.5, 9], False),
        ("0,", [0], False),
        ("−3dB", [-3], False),
    ],
)
def test_points(text, expected, matlab):
    found = values.decibels(text)
    assert found.values == expected
    assert any("MATLAB" in note for note in found.notes) == matlab


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (values.decibels, "7,5", "write 7.5 or 7 5"),
        (values.decibels, "0:10:2,5", "decimal comma"),
        (values.decibels, "0:5:22", "FIRST:LAST:STEP"),
        (values.decibels, "0:100:0.001", "1000 points"),
        (values.decibels, "300", "-100 to 200"),
        (values.decibel, "7,5", "no comma"),
        (values.whole, "1,000", "no comma"),
        (values.whole, "1.000", "thousands"),
        (values.whole, "1e99999999", "whole number"),
        (values.real, "inf", "like 0.75"),
    ],
)
def test_what_is_ambiguous_or_wrong_names_its_cause(read, text, message):
    with pytest.raises(argparse.ArgumentTypeError, match=message):
        read(text)


def test_numbers():
    assert [values.real(x) for x in ("12.5%", "1/8", "1.25e-1", "12.5 %")] == [0.125] * 4
    assert [values.whole(x) for x in ("1e3", "1000", "1_000", "1E3")] == [1000] * 4
    assert for_comparing({"code": "conv", "rate": 0.333}, None).rate == 1 / 3


def test_detectors_and_their_labels():
    texts = ["K-Best:K=16,llr_clip=4,EP", "kbest", "mbdf:beta=[0.5,1],num_survivors=8", "ep"]
    found = choose(LinkSettings(), texts)
    assert [choice.options for choice in found.values()] == [
        {"k": 16, "llr_clip": 4},
        {},
        {},
        {"beta": [0.5, 1], "num_survivors": 8},
    ]
    labels = [choice.label for choice in found.values()]
    assert labels[:3] == ["K-Best, k=16, clip=4", "EP", "K-Best, k=64"]


def test_the_usual_detectors_suit_the_link():
    usual = ("mbdf", "ep", "kbest")
    assert list(choose(LinkSettings(antennas=2), None, usual=usual)) == ["mbdf", "ep"]


def test_the_largest_link_gets_a_batch_that_fits():
    link = for_comparing({"streams": 64, "antennas": 256, "code": "none"}, None)
    assert link.batch_size == 2**25 // (256 * 320)
    assert for_comparing({"antennas": 256, "channel": "tdl-a"}).batch_size == 1


@pytest.mark.parametrize(
    ("name", "expected", "texts"),
    [
        ("speed", 100 / 3, ["120km/h", "120 KMH", "120kph", "1.2e2 km/h"]),
        ("speed", 26.8224, ["60mph", "26.8224m/s"]),
        ("speed", 0, ["0", "0km/h"]),
        ("delay_spread", 3e-7, ["300ns", "0.3us", ".3 µs", "0.3μs", "300e-9", "300", "3e-7s"]),
        ("carrier", 3.5e9, ["3.5GHz", "3500 MHz", "3.5e9", "3.5", "3.5ghz"]),
        ("spacing", 6e4, ["60kHz", "60000", "60"]),
    ],
)
def test_units(name, expected, texts):
    (found,) = {getattr(for_comparing({"channel": "tdl-a", name: x}), name) for x in texts}
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"speed": "120"}, "write 120m/s or 120km/h"),
        ({"speed": "30ms"}, "with m/s or km/h"),
        ({"speed": "-3m/s"}, "speed must"),
        ({"delay_spread": "3"}, "write 3µs or 3ns"),
        ({"delay_spread": 300}, r"delay_spread \(in s\)"),
        ({"carrier": "3,5GHz"}, "decimals take a point"),
        ({"carrier": "3.5kHz"}, "from 200 MHz to 150 GHz"),
        ({"pilot_symbols": [2, 14]}, "from 0 to 13"),
        ({"pilot_symbols": [2, 2]}, "different"),
        ({"pilot_symbols": [2, 10], "mcs": 5}, r"\[2, 7, 11\]"),
        ({"spacing": "20kHz", "mcs": 5}, "30 kHz"),
        ({"mcs": 2}, "from 3 to 28"),
        ({"mcs": 14, "rate": 0.5}, "rate follows from mcs"),
        ({"mcs": 14, "streams": 13}, "DMRS ports"),
        ({"mcs_table": 2}, "only for a link with an mcs"),
        ({"prbs": 1, "streams": 13}, "each stream needs a pilot"),
        ({"prbs": 273, "antennas": 256}, "lower prbs"),
        ({"channel": "umi", "delay_spread": "30ns"}, "delay_spread is only for the channels tdl-a"),
        ({"channel": "rayleigh", "speed": 3.0}, "speed is only for"),
        ({"channel": "rayleigh", "preset": "neural-receiver"}, "mcs is only for"),
        ({"decoder": "sionna", "code": "conv"}, "decoder is only for"),
    ],
)
def test_a_link_that_is_ambiguous_or_wrong_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        for_comparing({"channel": "tdl-a"} | options)


@pytest.mark.parametrize("text", ["100 km/h", "40 m/s", "60 mph", "1.3 m/s"])
def test_a_speed_is_shown_in_the_unit_that_makes_it_round(text):
    assert units.format_quantity("speed", units.quantity("speed", text)) == text
