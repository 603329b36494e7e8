"""The flags that choose a built-in link."""

import argparse
import re
from collections.abc import Callable, Collection
from typing import Any

from ..studies.links import options, units
from ..studies.links.presets import PRESETS
from ..studies.links.settings import CODES, CSI, DECODERS, MODULATIONS, LinkSettings
from . import startup, values

_MODES = ("eager", "graph", "xla", "compile")


def one_of(names: Collection[str]) -> dict[str, Any]:
    """The options of a flag that takes one of `names`, in any spelling."""
    return {"type": lambda text: options.standard_name(text, names), "choices": names}


def _modulations(text: str) -> list[str]:
    joined = re.sub(r"(?i)(\d)\s+qam", r"\1qam", text)
    names = [
        options.standard_name(word, MODULATIONS) for word in re.findall(r"[^,;/\s\[\]]+", joined)
    ]
    for name in names:
        if name not in MODULATIONS:
            raise argparse.ArgumentTypeError(f"must be from {', '.join(MODULATIONS)}, got {name!r}")
    return names


def _integers(text: str) -> list[int]:
    return [values.whole(word) for word in re.findall(r"[^,;/\s\[\]()]+", text)]


def _decibels(text: str) -> list[float]:
    return values.decibels(text).values


def add_link_flags(parser: Any, defaults: dict[str, Any]) -> None:
    """Add a flag for each option of a link, and --mode. Flags not given are None."""
    shown = vars(LinkSettings()) | defaults
    shown |= {
        name: units.format_quantity(name, shown[name]) for name in units.UNITS if name in shown
    }
    group = parser.add_argument_group("link")

    def add(name: str, text: str, **parsing: Any) -> None:
        text = f"{text} (default: {shown[name]})".strip()
        group.add_argument(f"--{name.replace('_', '-')}", help=text, **parsing)

    group.add_argument(
        "--preset",
        **one_of(PRESETS),
        help="the link of Sionna's OFDM MIMO detection tutorial, or the one on which NVIDIA "
        "published its neural receiver; other flags override it",
    )
    channels = "rayleigh; with OFDM umi, tdl-a to tdl-e, cdl-a to cdl-e, double-tdl; "
    channels += "a .npy, .npz, .mat or .h5 file; a Sionna ChannelModel as FILE.py:NAME"
    add("channel", channels, metavar="NAME|FILE")
    add("streams", "", type=values.whole, metavar="K")
    add("antennas", "at the receiver", type=values.whole, metavar="M")
    listed = f"{', '.join(MODULATIONS)}; one for all streams, or one for each"
    add("modulation", listed, type=_modulations, nargs="+", metavar="NAME")
    add("code", "", **one_of(CODES))
    group.add_argument("--rate", type=values.real, help="default: 3/4 for ldpc, 1/2 for conv")
    add("decoder", "of LDPC codes", **one_of(DECODERS))
    add("correlation", "of neighbouring antennas, at both ends", type=values.real, metavar="RHO")
    group.add_argument(
        "--batch-size", type=values.whole, metavar="N", help="uncoded vectors, codewords or slots"
    )
    group = parser.add_argument_group("impairments, of which the receiver is not told")
    text = "transmitter distortion, as 0.1 or 10%%; one for all users, or one for each"
    add("evm", text, type=values.real, nargs="+")
    add("powers", "of each user, over that of the SNR", type=_decibels, nargs="+", metavar="DB")
    add("interferers", "users of another cell", type=values.whole, metavar="N")
    add("inr", "each interferer's power over the noise", type=values.decibel, metavar="DB")
    group = parser.add_argument_group("OFDM links")
    add("csi", "channel knowledge; learned needs no statistics", **one_of(CSI))
    add("speed", "of the users, such as 120km/h", metavar="SPEED")
    add("delay_spread", "of TDL and CDL", metavar="TIME")
    add("carrier", "", metavar="FREQUENCY")
    add("spacing", "of the subcarriers", metavar="FREQUENCY")
    add("prbs", "resource blocks of 12 subcarriers", type=values.whole, metavar="N")
    add("pilot_symbols", "which of 0 to 13", type=_integers, nargs="+", metavar="INDEX")
    text = "send a 5G PUSCH: each stream is a user, with a DMRS port and transport blocks. "
    text += "One index for all users, or one for each"
    group.add_argument("--mcs", type=_integers, nargs="+", metavar="INDEX", help=text)
    add("mcs_table", "1, or 2 for 256-QAM", type=values.whole, metavar="N")
    group = parser.add_argument_group("your own channels")
    group.add_argument("--channel-key", metavar="NAME", help="which array, if there are several")
    group.add_argument(
        "--channel-axes",
        metavar="ORDER",
        help="of N matrices, M antennas, K streams and C, the real and imaginary part "
        "(default: MKN from MATLAB and Octave, else NMK)",
    )
    scaling = group.add_mutually_exclusive_group()
    for flag, value, text in (
        ("--no-normalize", False, "do not scale to unit mean power"),
        (
            "--normalize-each",
            "each",
            "scale each matrix to unit power, which removes its path loss",
        ),
    ):
        scaling.add_argument(flag, dest="normalize", action="store_const", const=value, help=text)
    parser.add_argument("--mode", **one_of(_MODES), help="default: chosen per detector")


def link_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options of the link that the flags stand for."""
    given = {name: getattr(arguments, name) for name in options.OPTIONS}
    for name, value in given.items():
        if isinstance(value, list) and value and isinstance(value[0], list):
            given[name] = [item for items in value for item in items]
    if options.is_model(arguments.channel):
        startup.load_backend()
    on_an_axis = arguments.snr is not None or arguments.ebno is not None
    return given | {"ebno": arguments.ebno is not None if on_an_axis else None}


def say_what_was_read(link: LinkSettings) -> None:
    """Print the account of the user's own channel."""
    if not isinstance(link.channel, str):
        print(link.channel.account, flush=True)


def as_flags(link: LinkSettings, arguments: argparse.Namespace) -> list[str]:
    """The flags with which `compare` runs the same link, but for the batch size."""
    usual, words = options.for_comparing({}), []
    if link.family != "rayleigh":
        words += ["--channel", link.channel if isinstance(link.channel, str) else arguments.channel]
    for name in ("channel_key", "channel_axes"):
        if getattr(arguments, name) is not None:
            words += [f"--{name.replace('_', '-')}", getattr(arguments, name)]
    words += ["--no-normalize"] * (arguments.normalize is False)
    words += ["--normalize-each"] * (arguments.normalize == "each")
    texts: dict[str, Callable[[Any], str]] = {
        "rate": lambda x: "1/3" if x == 1 / 3 else str(x),
        "speed": "{}m/s".format,
    }
    unflagged = {"channel", "ebno", "batch_size"}
    unflagged |= set() if link.mcs is None else {"modulation", "code", "rate"}
    for name in (name for name in link.to_json() if name not in unflagged):
        value = getattr(link, name)
        stated = link.code != "none" if name == "rate" else value != getattr(usual, name)
        each = value if isinstance(value, tuple) else [value]
        words += [f"--{name.replace('_', '-')}", *map(texts.get(name, str), each)] if stated else []
    return words
