"""What a built-in link is: its settings, their spellings and their limits."""

import dataclasses
import math
import os
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ...layers import checks
from . import channel_files, pusch, units
from .channel_files import MAX_ANTENNAS, Channels
from .presets import PRESETS

MODULATIONS = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
CODES = ("none", "conv", "ldpc")
DECODERS = ("layered", "sionna")
_DELAY_LINES = [f"{kind}-{x}" for kind in ("tdl", "cdl") for x in "abcde"]
CHANNELS = ("rayleigh", "umi", *_DELAY_LINES, "double-tdl")
CSI_LABELS = {"perfect": "known channel", "ls": "LS channel estimate"}
CSI_LABELS |= {"lmmse": "LMMSE channel estimate", "learned": "learned channel estimate"}
CSI_LABELS |= {"nearest": "nearest-pilot channel estimate"}
CSI = tuple(CSI_LABELS)
COMPARED: dict[str, Any] = {"code": "ldpc"}
SYMBOLS, MAX_PRBS = 14, 275
# A batch may hold that many numbers, and holds at most the third by default.
MAX_NUMBERS, MAX_TRIALS, _USUAL_NUMBERS = 2**29, 2**20, 2**25

_COMPARED_VECTORS = 8192
_CODEWORD_BITS, _NUMBERS_PER_CODED_BIT = 1152, 16
# For each antenna and stream: Sionna sums 20 sinusoids on each of 24 paths, in every symbol.
_NUMBERS_OF_FADING, _COPIES_OF_A_CHANNEL = 24 * 20 * SYMBOLS, 12
# The options of a grid that each family of channels has no use for.
_MOTION = ("speed", "delay_spread")
_FLAT = ("mcs", "mcs_table", "carrier", "spacing", "prbs", "pilot_symbols", *_MOTION)
_UNUSED: dict[str, tuple[str, ...]] = {"rayleigh": _FLAT, "file": _FLAT, "tdl": (), "cdl": ()}
_UNUSED |= {"double": _MOTION, "umi": ("delay_spread",)}
_RATES = {"ldpc": 3 / 4, "conv": 1 / 2, "none": 1.0}
_ALIASES = {"uncoded": "none", "convolutional": "conv", "4qam": "qpsk", "qam4": "qpsk"}
_ALIASES |= {f"qam{n}": f"{n}qam" for n in (16, 64, 256)}
_FILE_OPTIONS = ("channel_key", "channel_axes", "normalize")
_SPELLED = {"channel": CHANNELS, "code": CODES, "csi": CSI, "decoder": DECODERS, "preset": PRESETS}


def spelled(text: Any, names: Collection[str]) -> Any:
    """The one of `names` that `text` means, whatever its case and hyphens, or else `text`."""
    if not isinstance(text, str):
        return text
    bare = re.sub(r"[-_\s]", "", text.lower())
    return {name.replace("-", ""): name for name in names}.get(_ALIASES.get(bare, bare), text)


def _as_float(value: Any) -> Any:
    """0 and 0.0 are the same link, but not the same in a file's name."""
    return float(value) if isinstance(value, int) else value


# The options that may be given for each stream, and how to read one value.
_PER_STREAM: dict[str, Any] = {"modulation": lambda x: spelled(x, MODULATIONS), "evm": _as_float}


@dataclasses.dataclass(frozen=True)
class LinkSettings:
    """A built-in link. The flags of the commands have the same names."""

    channel: str | Channels = "rayleigh"
    streams: int = 4
    antennas: int = 4
    modulation: str | tuple[str, ...] = "16qam"
    code: str = "none"
    rate: float = 1.0
    correlation: float = 0.0
    evm: float | tuple[float, ...] = 0.0
    csi: str = "perfect"
    ebno: bool = False
    batch_size: int = 1
    decoder: str = "layered"
    speed: float = 3.0
    delay_spread: float = 100e-9
    carrier: float = 3.5e9
    spacing: float = 30e3
    prbs: int = 4
    pilot_symbols: tuple[int, ...] = (2, 11)
    mcs: int | None = None
    mcs_table: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.channel, Channels):
            checks.option("channel", self.channel, CHANNELS)
        checks.count("streams", self.streams, checks.MAX_STREAMS)
        checks.count("antennas", self.antennas, MAX_ANTENNAS)
        for name in self.modulations:
            checks.option("modulation", name, MODULATIONS)
        for name, each in (("modulation", self.modulations), ("evm", self.evms)):
            if len(each) != self.streams:
                raise ValueError(
                    f"{name} must be one {'number' if name == 'evm' else 'name'}, or one for each "
                    f"of the {self.streams} streams, got {list(each)}"
                )
        checks.option("code", self.code, CODES)
        checks.number("correlation", self.correlation, 0, 0.999)
        for evm in self.evms:
            checks.number("evm (0.125 is 12.5%)", evm, 0, 1)
        checks.option("csi", self.csi, CSI)
        checks.flag("ebno", self.ebno)
        checks.option("decoder", self.decoder, DECODERS)
        if self.code == "ldpc":
            checks.number("rate (for code 'ldpc')", self.rate, 0.2, 0.92 if self.mcs is None else 1)
        elif self.rate not in ((1 / 2, 1 / 3) if self.code == "conv" else (1,)):
            allowed = "1/2 or 1/3" if self.code == "conv" else "1"
            raise ValueError(f"rate must be {allowed} for code {self.code!r}, got {self.rate!r}")
        self.check_csi(self.csi)
        if self.correlation and self.family not in ("rayleigh", "tdl"):
            raise ValueError(
                f"correlation must be 0 for channel {self._name!r}, which brings its own, "
                f"got {self.correlation}"
            )
        if self.ofdm:
            self._check_grid()
        why = f"a batch of this link may hold {MAX_NUMBERS:.1e} numbers; raise max_batches instead"
        checks.count("batch_size", self.batch_size, self.max_batch_size, why=why)

    def check_csi(self, csi: str) -> None:
        """Refuse a kind of channel knowledge that this link does not have."""
        if checks.option("csi", csi, CSI) != "perfect" and not self.ofdm:
            raise ValueError(f"csi must be 'perfect' for channel {self._name!r}, got {csi!r}")

    def _check_grid(self) -> None:
        why = "each stream needs a pilot" if self.streams > 12 else ""
        checks.count("prbs", self.prbs, MAX_PRBS, math.ceil(self.streams / 12), why)
        for symbol in self.pilot_symbols:
            checks.count("each of pilot_symbols (counted from 0)", symbol, SYMBOLS - 1, 0)
        if not 0 < len(set(self.pilot_symbols)) == len(self.pilot_symbols) < SYMBOLS:
            raise ValueError(
                f"pilot_symbols must be 1 to {SYMBOLS - 1} different symbols, "
                f"got {list(self.pilot_symbols)}"
            )
        if self.mcs is not None:
            pusch.dmrs(self.pilot_symbols, self.streams)
            spacings = [units.shown("spacing", x) for x in pusch.SPACINGS]
            checks.option("spacing (with mcs)", units.shown("spacing", self.spacing), spacings)
        if not self.max_batch_size:
            raise ValueError(
                f"a slot may hold {MAX_NUMBERS:.1e} numbers, got {self._numbers:.1e}; "
                f"lower prbs from {self.prbs} or antennas from {self.antennas}"
            )

    @property
    def family(self) -> str:
        """One of "rayleigh", "file", "umi", "tdl", "cdl" and "double"."""
        return "file" if isinstance(self.channel, Channels) else self.channel.partition("-")[0]

    @property
    def ofdm(self) -> bool:
        """Whether a trial is a slot of a resource grid."""
        return self.family not in ("rayleigh", "file")

    @property
    def mixed(self) -> bool:
        """Whether the streams differ in their modulation."""
        return isinstance(self.modulation, tuple)

    @property
    def modulations(self) -> tuple[str, ...]:
        """The modulation of each stream."""
        return self._by_stream(self.modulation)

    @property
    def evms(self) -> tuple[float, ...]:
        """The EVM of each stream."""
        return self._by_stream(self.evm)

    @property
    def users_differ(self) -> bool:
        """Whether some setting is given for each stream."""
        return self.mixed or isinstance(self.evm, tuple)

    def _by_stream(self, value: Any) -> tuple[Any, ...]:
        return value if isinstance(value, tuple) else (value,) * self.streams

    @property
    def stream_bits(self) -> list[int]:
        """The bits per symbol of each stream."""
        return [MODULATIONS[name] for name in self.modulations]

    @property
    def num_bits(self) -> int:
        """Bits per symbol of the largest modulation."""
        return max(self.stream_bits)

    @property
    def subcarriers(self) -> int:
        """The width of the grid."""
        return 12 * self.prbs

    @property
    def blocks_per_trial(self) -> int:
        """One on a flat link. On a grid one per stream, or the fewest that the LDPC code holds."""
        if not self.ofdm:
            return 1
        vectors, least = self.vectors_per_trial, self.streams
        if self.code == "ldpc" and self.mcs is None:
            most = 8448 if self.rate > 0.334 else 3824  # only base graph 2 has the lowest rates
            least = max(least, math.ceil(self.rate * vectors * sum(self.stream_bits) / most))
        if self.mixed:
            return _divisor(vectors // (round(1 / self.rate) if self.code == "conv" else 1), least)
        return self.streams * _divisor(vectors, math.ceil(least / self.streams))

    @property
    def vectors_per_trial(self) -> int:
        """A slot's data, one uncoded vector, or a codeword of at least 1152 bits."""
        if self.ofdm:
            return (SYMBOLS - len(self.pilot_symbols)) * self.subcarriers
        if self.code == "none":
            return 1
        vectors = math.ceil(_CODEWORD_BITS / sum(self.stream_bits))
        step = round(1 / self.rate) if self.code == "conv" else 1
        return math.ceil(vectors / step) * step

    @property
    def max_batch_size(self) -> int:
        """How many trials fit into a batch, with their covariances, paths and decoder."""
        return min(MAX_NUMBERS // self._numbers, MAX_TRIALS)

    @property
    def x_label(self) -> str:
        """What a point of the link means."""
        return "Eb/N0 [dB]" if self.ebno else "SNR [dB]"

    @property
    def _elements(self) -> int:
        return SYMBOLS * self.subcarriers if self.ofdm else self.vectors_per_trial

    @property
    def _numbers(self) -> int:
        gains = self.antennas * self.streams
        channel = self.antennas**2 + gains * (_COPIES_OF_A_CHANNEL if self.ofdm else 1)
        decoder = _NUMBERS_PER_CODED_BIT * sum(self.stream_bits) * (self.code != "none")
        return self._elements * (channel + decoder) + gains * _NUMBERS_OF_FADING * self.ofdm

    @property
    def _name(self) -> str:
        return self.channel.name if isinstance(self.channel, Channels) else self.channel

    def with_vectors(self, vectors: int) -> "LinkSettings":
        """The same link with about that many vectors in a batch, if they fit."""
        trials = min(math.ceil(vectors / self._elements), max(_USUAL_NUMBERS // self._numbers, 1))
        return dataclasses.replace(self, batch_size=trials)

    def stated(self) -> dict[str, Any]:
        """The settings as JSON values. Channels of a file count by their content alone."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        for name in _UNUSED[self.family]:
            del values[name]
        if isinstance(self.channel, Channels):
            values["channel"] = {"count": len(self.channel.h), "sha256": self.channel.digest}
        return values

    def describe(self) -> str:
        """One line for titles."""
        known = {"rayleigh": "Rayleigh", "umi": "UMi", "double": "double TDL", "file": self._name}
        names = self.modulations if self.mixed else self.modulations[:1]
        modulation = "/".join(name.replace("qam", "-qam").upper() for name in names)
        code = {"conv": "convolutional code", "ldpc": "LDPC"}.get(self.code)
        parts = [f"{self.streams}×{self.antennas} {modulation}"]
        parts.append(known.get(self.family, self._name.upper()))
        if self.mcs is None:
            parts.append(f"rate-{self.rate:.2g} {code}" if code else "uncoded")
        else:
            parts.append(f"PUSCH with MCS {self.mcs}{' of table 2' * (self.mcs_table == 2)}")
        changed = {k: v for k, v in self.stated().items() if v != getattr(LinkSettings, k)}
        parts += [units.shown(name, changed[name]) for name in units.UNITS if name in changed]
        parts += [f"{self.prbs} PRBs"] if "prbs" in changed else []
        parts += [f"pilot symbols {list(self.pilot_symbols)}"] if "pilot_symbols" in changed else []
        parts += ["Sionna's decoder"] if "decoder" in changed else []
        parts += [f"correlation {self.correlation:g}"] if self.correlation else []
        evms = "/".join(f"{100 * evm:g}" for evm in np.atleast_1d(self.evm))
        parts += [f"{evms}% EVM"] if self.evm else []
        parts += [CSI_LABELS[self.csi]] if self.csi != "perfect" else []
        return ", ".join(parts)


def _divisor(number: int, least: int) -> int:
    return next((n for n in range(least, number) if number % n == 0), number)


OPTIONS = (*(field.name for field in dataclasses.fields(LinkSettings)), *_FILE_OPTIONS, "preset")


def resolve(options: Mapping[str, Any], defaults: Mapping[str, Any], vectors: int) -> LinkSettings:
    """The link of a user's `options`, among which `None` means not given.

    A `preset` among them replaces the `defaults`. Without a `batch_size`, a batch has about
    that many `vectors`.
    """
    for name in options:
        checks.option("an option of the link", name, OPTIONS)
    given = {name: value for name, value in options.items() if value is not None}
    for name, names in _SPELLED.items():
        if name in given:
            given[name] = spelled(given[name], names)
    if "preset" in given:
        defaults = PRESETS[checks.option("preset", given.pop("preset"), PRESETS)].link
    given |= {name: units.quantity(name, given[name]) for name in units.UNITS if name in given}
    if "pilot_symbols" in given:
        given["pilot_symbols"] = tuple(np.sort(given["pilot_symbols"], axis=None).tolist())
    for name in filter(given.__contains__, _PER_STREAM):
        given[name] = _per_stream(name, given)
    reading = {name: given.pop(name) for name in _FILE_OPTIONS if name in given}
    if "channel" in given and not (
        isinstance(given["channel"], str) and given["channel"] in CHANNELS
    ):
        given |= _from_file(given, reading)
    elif reading:
        raise ValueError(f"{next(iter(reading))} is only for a channel from a file, got none")
    values = dict(defaults) | given
    _refuse_unused(given, values)
    if "mcs" in values:
        values["modulation"], values["rate"] = pusch.scheme(
            values["mcs"], values.get("mcs_table", 1)
        )
        users = checks.count("streams", values.get("streams", LinkSettings.streams))
        values = {"pilot_symbols": pusch.usual_pilots(users), **values, "code": "ldpc"}
    elif "rate" not in given and (values["code"] != defaults["code"] or "rate" not in values):
        values["rate"] = _RATES[checks.option("code", values["code"], CODES)]
    for name in {"rate", "correlation"} & set(values):
        values[name] = _as_float(values[name])
    if isinstance(values["rate"], float) and values["code"] == "conv":
        values["rate"] = 1 / 3 if 0.33 <= values["rate"] < 0.334 else values["rate"]
    link = LinkSettings(**values)
    return link if "batch_size" in values else link.with_vectors(vectors)


def _per_stream(name: str, given: dict[str, Any]) -> Any:
    """One value if all streams have the same, or else a tuple, which also counts the streams."""
    value = given[name].tolist() if isinstance(given[name], np.ndarray) else given[name]
    each = tuple(map(_PER_STREAM[name], value if isinstance(value, list | tuple) else [value]))
    if len(each) > 1:
        given.setdefault("streams", len(each))
    same = len(each) in (1, given.get("streams")) and all(x == each[0] for x in each)
    return each[0] if same else each


def _refuse_unused(given: Mapping[str, Any], values: Mapping[str, Any]) -> None:
    """An option that would change nothing is a mistake."""
    channel = values.get("channel", LinkSettings.channel)
    family = "file" if isinstance(channel, Channels) else channel.partition("-")[0]
    for name in _UNUSED[family]:
        if name in given or (name == "mcs" and name in values):
            named = ", ".join(c for c in CHANNELS if name not in _UNUSED[c.partition("-")[0]])
            got = getattr(channel, "name", channel)
            raise ValueError(f"{name} is only for the channels {named}, got {got!r}")
    if "mcs" in values and (fixed := sorted({"modulation", "code", "rate"} & set(given))):
        raise ValueError(f"{fixed[0]} follows from mcs, so give only one of them")
    if "mcs_table" in given and "mcs" not in values:
        raise ValueError("mcs_table is only for a link with an mcs, got none")
    if "decoder" in given and "mcs" not in values and values["code"] != "ldpc":
        raise ValueError(f"decoder is only for code 'ldpc', got code {values['code']!r}")


def for_comparing(options: Mapping[str, Any], preset: str | None = None) -> LinkSettings:
    """The link of `compare`: that of a preset or the usual one, changed by `options`."""
    return resolve({"preset": preset, **options}, COMPARED, _COMPARED_VECTORS)


def _from_file(given: Mapping[str, Any], reading: Mapping[str, Any]) -> dict[str, Any]:
    source = given["channel"]
    if isinstance(source, str) and not (os.path.splitext(source)[1] or os.path.isfile(source)):
        checks.option("channel (unless it is a .npy, .npz, .mat or .h5 file)", source, CHANNELS)
    if not isinstance(source, str | os.PathLike):
        source = np.asarray(source)
    channels = channel_files.read(
        source,
        key=reading.get("channel_key"),
        axes=reading.get("channel_axes"),
        normalize=reading.get("normalize", True),
        streams=given.get("streams"),
        antennas=given.get("antennas"),
    )
    return {"channel": channels, "antennas": channels.h.shape[1], "streams": channels.h.shape[2]}
