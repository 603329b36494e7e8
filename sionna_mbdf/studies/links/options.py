"""From the options that a user gives, in any spelling, to the settings of a link."""

import dataclasses
import os
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ...layers import checks
from ..channel_files import matrices
from . import models, pusch, settings, units
from .presets import PRESETS
from .settings import CHANNELS, CODES, MODULATIONS, UNUSED, LinkSettings

# The link of `compare` differs from `LinkSettings()` in this, and has that many vectors in a batch.
COMPARED: dict[str, Any] = {"code": "ldpc"}
_COMPARED_VECTORS = 8192
# A channel estimator is slow on fewer slots than this, so such a batch grows, at most sixfold.
# A slot that fills a batch by itself is wide enough.
_FEW_SLOTS = 12
# The number of slots that it grows to.
_COMPARED_SLOTS = 16

_READING = ("channel_key", "channel_axes", "normalize")  # the options of the user's own channels
_FIELDS = {field.name: field.default for field in dataclasses.fields(LinkSettings)}
OPTIONS = (*_FIELDS, *_READING, "preset")

_DEFAULT_RATES = {"ldpc": 3 / 4, "conv": 1 / 2, "none": 1.0}
_ALIASES = {"uncoded": "none", "convolutional": "conv", "4qam": "qpsk", "qam4": "qpsk"}
_ALIASES |= {f"qam{n}": f"{n}qam" for n in (16, 64, 256)}
_NAMES: dict[str, Collection[str]] = {
    "channel": CHANNELS,
    "code": CODES,
    "csi": settings.CSI,
    "decoder": settings.DECODERS,
    "modulation": MODULATIONS,
    "preset": PRESETS,
}


def standard_name(text: Any, names: Collection[str]) -> Any:
    """The one of `names` that `text` means, whatever its case and hyphens, or else `text`."""
    if not isinstance(text, str):
        return text
    bare = re.sub(r"[-_\s]", "", text.lower())
    return {name.replace("-", ""): name for name in names}.get(_ALIASES.get(bare, bare), text)


def for_comparing(options: Mapping[str, Any], preset: str | None = None) -> LinkSettings:
    """The link of `compare`: that of a preset or the usual one, changed by `options`."""
    link = resolve({"preset": preset, **options}, COMPARED, _COMPARED_VECTORS)
    if link.ofdm and options.get("batch_size") is None and 1 < link.batch_size < _FEW_SLOTS:
        slots = min(_COMPARED_SLOTS, link.with_vectors(6 * _COMPARED_VECTORS).batch_size - 1)
        return dataclasses.replace(link, batch_size=max(slots, link.batch_size))
    return link


def resolve(options: Mapping[str, Any], defaults: Mapping[str, Any], vectors: int) -> LinkSettings:
    """The link of a user's `options`, among which `None` means not given.

    A `preset` among them replaces the `defaults`. Without a `batch_size`, a batch has about
    that many `vectors`.
    """
    for name in options:
        checks.option("an option of the link", name, OPTIONS)
    given = {name: _standard_form(name, x) for name, x in options.items() if x is not None}
    if "preset" in given:
        defaults = PRESETS[checks.option("preset", given.pop("preset"), PRESETS)].link
    given |= _own_channel(given, {name: given.pop(name) for name in _READING if name in given})
    for name in filter(given.__contains__, settings.PER_STREAM):
        if len(given[name]) > 1:
            given.setdefault("streams", len(given[name]))
        given[name] = _collapse(given[name], given.get("streams"))
    values = dict(defaults) | given
    _refuse_unused(given, values)
    if "mcs" in values:
        values = _with_mcs(values)
    elif "rate" not in given and (values["code"] != defaults["code"] or "rate" not in values):
        values["rate"] = _DEFAULT_RATES[checks.option("code", values["code"], CODES)]
    if isinstance(values["rate"], float) and values["code"] == "conv":
        values["rate"] = 1 / 3 if 0.33 <= values["rate"] < 0.334 else values["rate"]
    link = LinkSettings(**values)
    return link if "batch_size" in values else link.with_vectors(vectors)


def _standard_form(name: str, value: Any) -> Any:
    """One form for each value, so that the same link has the same file name."""

    def single(x: Any) -> Any:
        x = x.item() if isinstance(x, np.generic) else x
        is_whole = type(x) is int and isinstance(_FIELDS.get(name), float)
        return float(x) if is_whole else standard_name(x, _NAMES.get(name, ()))

    if name in units.UNITS:
        return units.quantity(name, value)
    if name == "pilot_symbols":
        return tuple(np.sort(value, axis=None).tolist())
    if name in settings.PER_STREAM:
        is_listed = isinstance(value, list | tuple) or np.ndim(value) == 1
        return tuple(map(single, value if is_listed else [value]))
    return single(value)


def _collapse(each: tuple[Any, ...], streams: int | None) -> Any:
    """One value in place of the same for all streams."""
    return each[0] if len(each) in (1, streams) and all(x == each[0] for x in each) else each


def _with_mcs(values: dict[str, Any]) -> dict[str, Any]:
    """The values with the modulation, the code and the pilots of a PUSCH."""
    indices = values["mcs"] if isinstance(values["mcs"], tuple) else [values["mcs"]]
    schemes = [pusch.scheme(index, values.get("mcs_table", 1)) for index in indices or [None]]
    names, rates = zip(*schemes, strict=True)
    rate = float(np.average(rates, weights=[MODULATIONS[name] for name in names]))
    users = checks.count("streams", values.get("streams", LinkSettings.streams))
    derived = {"modulation": _collapse(names, users), "code": "ldpc", "rate": rate}
    return {"pilot_symbols": pusch.usual_pilots(users)} | values | derived


def _refuse_unused(given: Mapping[str, Any], values: Mapping[str, Any]) -> None:
    """An option that would change nothing is a mistake."""
    channel = values.get("channel", LinkSettings.channel)
    for name in UNUSED[settings.family_of(channel)]:
        if name in given or (name == "mcs" and name in values):
            named = ", ".join(c for c in CHANNELS if name not in UNUSED[settings.family_of(c)])
            got = getattr(channel, "name", channel)
            raise ValueError(f"{name} is only for the channels {named}, got {got!r}")
    if "mcs" in values and (fixed := sorted({"modulation", "code", "rate"} & set(given))):
        raise ValueError(f"{fixed[0]} follows from mcs, so give only one of them")
    if "mcs_table" in given and "mcs" not in values:
        raise ValueError("mcs_table is only for a link with an mcs, got none")
    if "decoder" in given and "mcs" not in values and values["code"] != "ldpc":
        raise ValueError(f"decoder is only for code 'ldpc', got code {values['code']!r}")


def is_model(channel: Any) -> bool:
    """Whether `channel` is a channel model, or its name in the form FILE.py:NAME."""
    if isinstance(channel, str):
        return bool(re.search(r"(?i)\.py(:\w+)?$|^[\w.]+:\w+$", channel))
    return callable(channel)


def _own_channel(given: Mapping[str, Any], reading: Mapping[str, Any]) -> dict[str, Any]:
    """The user's own channel with its antennas and streams; nothing for a built-in one."""
    source = given.get("channel", LinkSettings.channel)
    is_built_in = isinstance(source, str) and source in CHANNELS
    for name in reading:
        if is_built_in or (is_model(source) and name != "normalize"):
            raise ValueError(f"{name} is only for a channel from a file, got none")
    if is_built_in:
        return {}
    normalize = matrices.check_normalize(reading.get("normalize", True))
    channel: Any
    if is_model(source):
        channel = models.read(source, normalize, settings.SYMBOLS)
        sizes = {"antennas": channel.antennas, "streams": channel.streams}
        for name, size in sizes.items():
            if given.get(name, size) != size:
                raise ValueError(f"{name} must be {size}, as in {channel.name}, got {given[name]}")
        return {"channel": channel, **sizes}
    if isinstance(source, str) and not (os.path.splitext(source)[1] or os.path.isfile(source)):
        checks.option(
            "channel (unless it is a file of matrices, or FILE.py:NAME)", source, CHANNELS
        )
    channel = matrices.read(
        source if isinstance(source, str | os.PathLike) else np.asarray(source),
        key=reading.get("channel_key"),
        axes=reading.get("channel_axes"),
        normalize=normalize,
        streams=given.get("streams"),
        antennas=given.get("antennas"),
    )
    return {"channel": channel, "antennas": channel.h.shape[1], "streams": channel.h.shape[2]}
