"""The flags that choose a built-in link."""

import argparse
import dataclasses
import re
from fractions import Fraction
from typing import Any

from .. import backend
from ..layers import checks
from ..studies.links import comparison as comparisons
from ..studies.links.base import CHANNELS, CODES, CSI, MODULATIONS, LinkSettings

_MAX_POINTS = 1000


def add_link_flags(parser: Any, defaults: dict[str, Any]) -> None:
    """Add a flag for each field of `LinkSettings`, and --mode. Flags not given are None."""
    # Lets "-4:8:2" pass as a value, as "-4" does.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    shown = dataclasses.asdict(LinkSettings()) | defaults
    group = parser.add_argument_group("link")

    def add(name: str, text: str, **options: Any) -> None:
        group.add_argument(f"--{name}", help=f"{text} (default: {shown[name]})".strip(), **options)

    channels = "rayleigh, or with OFDM umi, tdl-a to tdl-e, cdl-a to cdl-e"
    add("channel", channels, type=str.lower, choices=CHANNELS, metavar="NAME")
    add("streams", "", type=int, metavar="K")
    add("antennas", "at the receiver", type=int, metavar="M")
    add("modulation", "", type=lambda text: text.lower().replace("-", ""), choices=MODULATIONS)
    add("code", "", type=str.lower, choices=CODES)
    group.add_argument("--rate", type=rate, help="default: 3/4 for ldpc, 1/2 for conv")
    add("correlation", "of neighbouring antennas, at both ends", type=float, metavar="RHO")
    add("evm", "transmitter distortion unknown to the receiver, as a fraction", type=float)
    add("csi", "channel knowledge on OFDM links", type=str.lower, choices=CSI)
    group.add_argument(
        "--batch-size", type=int, metavar="N", help="uncoded vectors, codewords or OFDM slots"
    )
    parser.add_argument("--mode", choices=backend.MODES, help="default: chosen per detector")


def link_settings(
    arguments: argparse.Namespace, defaults: dict[str, Any], vectors: int
) -> LinkSettings:
    """The link of the flags; without --batch-size, with about that many vectors in a batch."""
    names = [field.name for field in dataclasses.fields(LinkSettings) if field.name != "ebno"]
    given = {name: getattr(arguments, name) for name in names}
    values = defaults | {name: value for name, value in given.items() if value is not None}
    if arguments.snr is not None or arguments.ebno is not None:
        values["ebno"] = arguments.ebno is not None
    if arguments.rate is None and (values["code"] != defaults["code"] or "rate" not in values):
        values["rate"] = {"ldpc": 3 / 4, "conv": 1 / 2, "none": 1.0}[values["code"]]
    settings = LinkSettings(**values)
    return settings if "batch_size" in values else comparisons.with_vectors(settings, vectors)


def rate(text: str) -> float:
    """A code rate such as 3/4 or 0.75."""
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"must be like 3/4 or 0.75, got {text!r}") from None


def decibel(text: str) -> float:
    """One value in dB."""
    try:
        return checks.number("", float(text), -100, 200)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be from -100 to 200 dB, got {text!r}") from None


def decibels(text: str) -> list[float]:
    """One value in dB, or FIRST:LAST:STEP."""
    values = [decibel(part) for part in text.split(":")]
    if len(values) == 1:
        return values
    if len(values) == 3 and values[2] > 0 and 0 <= values[1] - values[0] < _MAX_POINTS * values[2]:
        first, last, step = values
        return [round(first + i * step, 9) for i in range(int((last - first) / step + 1e-9) + 1)]
    raise argparse.ArgumentTypeError(
        f"must be a number or a rising FIRST:LAST:STEP of up to {_MAX_POINTS} points, got {text!r}"
    )
