"""What a built-in link is: its settings, their spellings and their limits."""

import dataclasses
import math
import os
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ...layers import checks
from . import channel_files
from .channel_files import MAX_ANTENNAS, Channels

MODULATIONS = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
CODES = ("none", "conv", "ldpc")
CHANNELS = ("rayleigh", "umi", *(f"{kind}-{x}" for kind in ("tdl", "cdl") for x in "abcde"))
CSI = ("perfect", "ls", "lmmse")
PRESETS: dict[str, dict[str, Any]] = {
    "umi-tutorial": {"channel": "umi", "antennas": 16, "code": "ldpc", "rate": 0.5, "ebno": True}
}
COMPARED: dict[str, Any] = {"code": "ldpc"}
SYMBOLS, SUBCARRIERS, PILOT_SYMBOLS = 14, 48, (2, 11)
MAX_NUMBERS, MAX_TRIALS = 2**29, 2**20

_COMPARED_VECTORS = 8192
_CODEWORD_BITS, _PATHS, _NUMBERS_PER_CODED_BIT = 1152, 24, 16
_RATES = {"ldpc": 3 / 4, "conv": 1 / 2, "none": 1.0}
_ALIASES = {"uncoded": "none", "convolutional": "conv", "4qam": "qpsk", "qam4": "qpsk"}
_ALIASES |= {f"qam{n}": f"{n}qam" for n in (16, 64, 256)}
_FILE_OPTIONS = ("channel_key", "channel_axes", "normalize")


def spelled(text: Any, names: Collection[str]) -> Any:
    """The one of `names` that `text` means, whatever its case and hyphens, or else `text`."""
    if not isinstance(text, str):
        return text
    bare = re.sub(r"[-_\s]", "", text.lower())
    return {name.replace("-", ""): name for name in names}.get(_ALIASES.get(bare, bare), text)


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
    evm: float = 0.0
    csi: str = "perfect"
    ebno: bool = False
    batch_size: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.channel, Channels):
            checks.option("channel", self.channel, CHANNELS)
        checks.count("streams", self.streams, checks.MAX_STREAMS)
        checks.count("antennas", self.antennas, MAX_ANTENNAS)
        for name in self.modulations:
            checks.option("modulation", name, MODULATIONS)
        if len(self.modulations) != self.streams:
            raise ValueError(
                f"modulation must be one name, or one for each of the {self.streams} streams, "
                f"got {list(self.modulations)}"
            )
        checks.option("code", self.code, CODES)
        checks.number("correlation", self.correlation, 0, 0.999)
        checks.number("evm (0.125 is 12.5%)", self.evm, 0, 1)
        checks.option("csi", self.csi, CSI)
        checks.flag("ebno", self.ebno)
        if self.code == "ldpc":
            checks.number("rate (for code 'ldpc')", self.rate, 0.2, 0.92)
        elif self.rate not in ((1 / 2, 1 / 3) if self.code == "conv" else (1,)):
            allowed = "1/2 or 1/3" if self.code == "conv" else "1"
            raise ValueError(f"rate must be {allowed} for code {self.code!r}, got {self.rate!r}")
        if not self.ofdm and self.csi != "perfect":
            raise ValueError(f"csi must be 'perfect' for channel {self._name!r}, got {self.csi!r}")
        if self.correlation and self.family not in ("rayleigh", "tdl"):
            raise ValueError(
                f"correlation must be 0 for channel {self._name!r}, which brings its own, "
                f"got {self.correlation}"
            )
        if self.ofdm and SUBCARRIERS % self.streams:
            raise ValueError(f"streams must divide {SUBCARRIERS} subcarriers, got {self.streams}")
        why = f"a batch of this link may hold {MAX_NUMBERS:.1e} numbers; raise max_batches instead"
        checks.count("batch_size", self.batch_size, self.max_batch_size, why=why)

    @property
    def family(self) -> str:
        """One of "rayleigh", "file", "umi", "tdl" and "cdl"."""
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
        given = self.modulation
        return given if isinstance(given, tuple) else (given,) * self.streams

    @property
    def stream_bits(self) -> list[int]:
        """The bits per symbol of each stream."""
        return [MODULATIONS[name] for name in self.modulations]

    @property
    def num_bits(self) -> int:
        """Bits per symbol of the largest modulation."""
        return max(self.stream_bits)

    @property
    def vectors_per_trial(self) -> int:
        """A slot's data, one uncoded vector, or a codeword of at least 1152 bits."""
        if self.ofdm:
            return (SYMBOLS - len(PILOT_SYMBOLS)) * SUBCARRIERS
        if self.code == "none":
            return 1
        vectors = math.ceil(_CODEWORD_BITS / sum(self.stream_bits))
        step = round(1 / self.rate) if self.code == "conv" else 1
        return math.ceil(vectors / step) * step

    @property
    def max_batch_size(self) -> int:
        """How many trials fit into a batch, with their covariances, paths and decoder."""
        channel = self.antennas * (self.antennas + self.streams * (_PATHS if self.ofdm else 1))
        decoder = _NUMBERS_PER_CODED_BIT * sum(self.stream_bits) * (self.code != "none")
        return min(MAX_NUMBERS // (self._elements * (channel + decoder)), MAX_TRIALS)

    @property
    def x_label(self) -> str:
        """What a point of the link means."""
        return "Eb/N0 [dB]" if self.ebno else "SNR [dB]"

    @property
    def _elements(self) -> int:
        return SYMBOLS * SUBCARRIERS if self.ofdm else self.vectors_per_trial

    @property
    def _name(self) -> str:
        return self.channel.name if isinstance(self.channel, Channels) else self.channel

    def with_vectors(self, vectors: int) -> "LinkSettings":
        """The same link with about that many vectors in a batch, if they fit."""
        trials = min(math.ceil(vectors / self._elements), self.max_batch_size)
        return dataclasses.replace(self, batch_size=trials)

    def stated(self) -> dict[str, Any]:
        """The settings as JSON values. Channels of a file count by their content alone."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if isinstance(self.channel, Channels):
            values["channel"] = {"count": len(self.channel.h), "sha256": self.channel.digest}
        return values

    def describe(self) -> str:
        """One line for titles."""
        known = {"rayleigh": "Rayleigh", "umi": "UMi", "file": self._name}
        names = self.modulations if self.mixed else self.modulations[:1]
        modulation = "/".join(name.replace("qam", "-qam").upper() for name in names)
        code = {"conv": "convolutional code", "ldpc": "LDPC"}.get(self.code)
        parts = [f"{self.streams}×{self.antennas} {modulation}"]
        parts.append(known.get(self.family, self._name.upper()))
        parts.append(f"rate-{self.rate:.2g} {code}" if code else "uncoded")
        parts += [f"correlation {self.correlation:g}"] if self.correlation else []
        parts += [f"{100 * self.evm:g}% EVM"] if self.evm else []
        parts += [f"{self.csi.upper()} channel estimate"] if self.csi != "perfect" else []
        return ", ".join(parts)


OPTIONS = (*(field.name for field in dataclasses.fields(LinkSettings)), *_FILE_OPTIONS)


def resolve(options: Mapping[str, Any], defaults: Mapping[str, Any], vectors: int) -> LinkSettings:
    """The link of a user's `options`, among which `None` means not given.

    Without a `batch_size`, a batch has about that many `vectors`.
    """
    for name in options:
        checks.option("an option of the link", name, OPTIONS)
    given = {name: value for name, value in options.items() if value is not None}
    for name, names in {"channel": CHANNELS, "code": CODES, "csi": CSI}.items():
        if name in given:
            given[name] = spelled(given[name], names)
    if "modulation" in given:
        listed = isinstance(given["modulation"], list | tuple)
        each = given["modulation"] if listed else [given["modulation"]]
        names = tuple(spelled(name, MODULATIONS) for name in each)
        if len(names) > 1:
            given.setdefault("streams", len(names))
        same = len(set(names)) == 1 and len(names) in (1, given.get("streams"))
        given["modulation"] = names[0] if same else names
    reading = {name: given.pop(name) for name in _FILE_OPTIONS if name in given}
    if "channel" in given and not (
        isinstance(given["channel"], str) and given["channel"] in CHANNELS
    ):
        given |= _from_file(given, reading)
    elif reading:
        raise ValueError(f"{next(iter(reading))} is only for a channel from a file, got none")
    values = dict(defaults) | given
    if "rate" not in given and (values["code"] != defaults["code"] or "rate" not in values):
        values["rate"] = _RATES[checks.option("code", values["code"], CODES)]
    for name in {"rate", "correlation", "evm"} & set(values):
        # 0 and 0.0 are the same link, but not the same in a file's name.
        values[name] = float(values[name]) if isinstance(values[name], int) else values[name]
    if isinstance(values["rate"], float) and values["code"] == "conv":
        values["rate"] = 1 / 3 if 0.33 <= values["rate"] < 0.334 else values["rate"]
    link = LinkSettings(**values)
    return link if "batch_size" in values else link.with_vectors(vectors)


def for_comparing(options: Mapping[str, Any], preset: str | None) -> LinkSettings:
    """The link of `compare`: that of a preset or the usual one, changed by `options`."""
    if preset is None:
        return resolve(options, COMPARED, _COMPARED_VECTORS)
    defaults = PRESETS[checks.option("preset", spelled(preset, PRESETS), PRESETS)]
    return resolve(options, defaults, _COMPARED_VECTORS)


def _from_file(given: Mapping[str, Any], reading: Mapping[str, Any]) -> dict[str, Any]:
    source = given["channel"]
    if isinstance(source, str) and not (os.path.splitext(source)[1] or os.path.isfile(source)):
        checks.option("channel (unless it is a .npy, .npz or .mat file)", source, CHANNELS)
    if not isinstance(source, str | os.PathLike):
        source = np.asarray(source)
    channels = channel_files.read(
        source,
        key=reading.get("channel_key"),
        axes=reading.get("channel_axes"),
        normalize=checks.flag("normalize", reading.get("normalize", True)),
        streams=given.get("streams"),
        antennas=given.get("antennas"),
    )
    return {"channel": channels, "antennas": channels.h.shape[1], "streams": channels.h.shape[2]}
