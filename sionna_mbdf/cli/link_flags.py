"""The flags that choose a built-in link."""

import argparse
import re
from collections.abc import Callable, Collection
from typing import Any

from ..studies.links import settings, units
from ..studies.links.channel_files import Channels
from ..studies.links.presets import PRESETS
from ..studies.links.settings import CODES, CSI, DECODERS, MODULATIONS, LinkSettings
from . import values

_MODES = ("eager", "graph", "xla", "compile")


def one_of(names: Collection[str]) -> dict[str, Any]:
    """The options of a flag that takes one of `names`, in any spelling."""
    return {"type": lambda text: settings.spelled(text, names), "choices": names}


def _modulations(text: str) -> list[str]:
    joined = re.sub(r"(?i)(\d)\s+qam", r"\1qam", text)
    names = [settings.spelled(word, MODULATIONS) for word in re.findall(r"[^,;/\s\[\]]+", joined)]
    for name in names:
        if name not in MODULATIONS:
            raise argparse.ArgumentTypeError(f"must be from {', '.join(MODULATIONS)}, got {name!r}")
    return names


def _symbols(text: str) -> list[int]:
    return [values.whole(word) for word in re.findall(r"[^,;\s\[\]()]+", text)]


def add_link_flags(parser: Any, defaults: dict[str, Any]) -> None:
    """Add a flag for each option of a link, and --mode. Flags not given are None."""
    shown = vars(LinkSettings()) | defaults
    shown |= {name: units.shown(name, shown[name]) for name in units.UNITS if name in shown}
    group = parser.add_argument_group("link")

    def add(name: str, text: str, **options: Any) -> None:
        text = f"{text} (default: {shown[name]})".strip()
        group.add_argument(f"--{name.replace('_', '-')}", help=text, **options)

    group.add_argument(
        "--preset",
        **one_of(PRESETS),
        help="the link of Sionna's OFDM MIMO detection tutorial, or the one on which NVIDIA "
        "published its neural receiver; other flags override it",
    )
    channels = "rayleigh; with OFDM umi, tdl-a to tdl-e, cdl-a to cdl-e, double-tdl; "
    channels += "a .npy, .npz, .mat or .h5 file"
    add("channel", channels, metavar="NAME|FILE")
    add("streams", "", type=values.whole, metavar="K")
    add("antennas", "at the receiver", type=values.whole, metavar="M")
    listed = f"{', '.join(MODULATIONS)}; one for all streams, or one for each"
    add("modulation", listed, type=_modulations, nargs="+", metavar="NAME")
    add("code", "", **one_of(CODES))
    group.add_argument("--rate", type=values.real, help="default: 3/4 for ldpc, 1/2 for conv")
    add("decoder", "of LDPC codes", **one_of(DECODERS))
    add("correlation", "of neighbouring antennas, at both ends", type=values.real, metavar="RHO")
    text = "transmitter distortion unknown to the receiver, as 0.1 or 10%%; one, or one per stream"
    add("evm", text, type=values.real, nargs="+")
    group.add_argument(
        "--batch-size", type=values.whole, metavar="N", help="uncoded vectors, codewords or slots"
    )
    group = parser.add_argument_group("OFDM links")
    add("csi", "channel knowledge; learned needs no statistics", **one_of(CSI))
    add("speed", "of the users, such as 120km/h", metavar="SPEED")
    add("delay_spread", "of TDL and CDL", metavar="TIME")
    add("carrier", "", metavar="FREQUENCY")
    add("spacing", "of the subcarriers", metavar="FREQUENCY")
    add("prbs", "resource blocks of 12 subcarriers", type=values.whole, metavar="N")
    add("pilot_symbols", "which of 0 to 13", type=_symbols, nargs="+", metavar="INDEX")
    text = "send a 5G PUSCH: each stream is a user, with a DMRS port and transport blocks"
    group.add_argument("--mcs", type=values.whole, metavar="INDEX", help=text)
    add("mcs_table", "1, or 2 for 256-QAM", type=values.whole, metavar="N")
    group = parser.add_argument_group("channels from a file")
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
    given = {name: getattr(arguments, name) for name in settings.OPTIONS}
    for name in ("modulation", "pilot_symbols"):
        given[name] = given[name] and [item for items in given[name] for item in items]
    on_an_axis = arguments.snr is not None or arguments.ebno is not None
    return given | {"ebno": arguments.ebno is not None if on_an_axis else None}


def say_what_was_read(link: LinkSettings) -> None:
    """Print the account of a channel file."""
    if isinstance(link.channel, Channels):
        print(link.channel.account, flush=True)


def as_flags(link: LinkSettings, arguments: argparse.Namespace) -> list[str]:
    """The flags with which `compare` runs the same link, but for the batch size."""
    usual, words = settings.for_comparing({}), []
    if link.family != "rayleigh":
        words += ["--channel", arguments.channel if link.family == "file" else str(link.channel)]
    for name in ("channel_key", "channel_axes"):
        if getattr(arguments, name) is not None:
            words += [f"--{name.replace('_', '-')}", getattr(arguments, name)]
    words += ["--no-normalize"] * (arguments.normalize is False)
    words += ["--normalize-each"] * (arguments.normalize == "each")
    texts: dict[str, Callable[[Any], str]] = {
        "modulation": lambda x: ",".join(x) if link.mixed else x,
        "rate": lambda x: "1/3" if x == 1 / 3 else str(x),
        "pilot_symbols": lambda x: ",".join(map(str, x)),
        "speed": "{}m/s".format,
    }
    unflagged = {"channel", "ebno", "batch_size"}
    unflagged |= set() if link.mcs is None else {"modulation", "code", "rate"}
    for name in (name for name in link.stated() if name not in unflagged):
        value = getattr(link, name)
        stated = link.code != "none" if name == "rate" else value != getattr(usual, name)
        each = value if name == "evm" and isinstance(value, tuple) else [value]
        words += [f"--{name.replace('_', '-')}", *map(texts.get(name, str), each)] if stated else []
    return words
