"""Numbers and detectors as people type them."""

import argparse

import pytest

from sionna_mbdf.cli import values
from sionna_mbdf.studies.links.choices import chosen
from sionna_mbdf.studies.links.settings import LinkSettings, for_comparing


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
    found = chosen(texts, LinkSettings())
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
    assert list(chosen(None, LinkSettings(antennas=2), usual)) == ["mbdf", "ep"]


def test_the_largest_link_gets_a_batch_that_fits():
    link = for_comparing({"streams": 64, "antennas": 256, "code": "none"}, None)
    assert link.batch_size == 2**29 // (256 * 320)
