"""A modulation per transmitter: from lists by transmitter to detectors by receiver."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
from sionna.phy.mimo import StreamManagement

from .. import backend
from ..detector import MBDFDetector
from ..layers.detector import Detector

_MODULATION = ("constellation_type", "num_bits_per_symbol", "constellation")


def _plain(value: Any) -> Any:
    """Arrays and tensors as numbers or lists. A `PUSCHConfig` may give its bits as a tensor."""
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    shape = tuple(getattr(value, "shape", (0, 0)))
    if len(shape) > 1:
        return value
    array = backend.to_numpy(value)
    return array.item() if array.size == 1 else array.tolist()


def _by_receiver(streams: StreamManagement, arguments: dict[str, Any]) -> list[dict[str, Any]]:
    """`arguments` for each receiver, with lists by transmitter turned into lists by stream."""
    arguments = arguments | {"num_bits_per_symbol": _plain(arguments["num_bits_per_symbol"])}
    lists = {k: arguments[k] for k in _MODULATION if isinstance(arguments[k], list | tuple)}
    for name, value in lists.items():
        if len(value) != streams.num_tx:
            raise ValueError(
                f"{name} must be one value or a list with one for each of the {streams.num_tx} "
                f"transmitters, got {value!r}"
            )
    return [
        arguments | {name: [value[t] for t in senders] for name, value in lists.items()}
        for senders in np.asarray(streams.rx_stream_ids) // streams.num_streams_per_tx
    ]


def _check_ready(detector: Any, options: dict[str, Any], arguments: dict[str, Any]) -> None:
    """Refuse a ready detector that contradicts the other arguments (`None`: not given)."""
    if not isinstance(detector, Detector) or "s" not in inspect.signature(detector.call).parameters:
        raise TypeError(
            f"detector must be a detector layer of sionna_mbdf that takes (y, h, s), "
            f"got {detector!r}"
        )
    for name, value in (options | {"constellation": arguments.pop("constellation")}).items():
        if value is not None:
            raise TypeError(f"{name}={value!r} cannot go with detector=; give it to that detector")
    config = detector.get_config()
    for name, value in (arguments | {"hard_out": arguments["hard_out"] or None}).items():
        if value is not None and _plain(config[name]) != _plain(value):
            raise ValueError(f"detector must have {name}={value!r}, got {name}={config[name]!r}")


def detectors(
    streams: StreamManagement, ready: Any, arguments: dict[str, Any], options: dict[str, Any]
) -> list[Any]:
    """One detector for all receivers or, if their modulations differ, one for each."""
    each = _by_receiver(streams, arguments | {"num_streams": streams.num_streams_per_rx})
    if ready is None:
        alike = all(settings == each[0] for settings in each)
        return [MBDFDetector(**settings, **options) for settings in (each[:1] if alike else each)]
    layers = list(ready) if isinstance(ready, list | tuple) else [ready]
    if len(layers) not in (1, len(each)):
        raise ValueError(
            f"detector must be one layer or a list with one for each of the {len(each)} "
            f"receivers, got {len(layers)} layers"
        )
    for r, settings in enumerate(each):
        _check_ready(layers[r % len(layers)], options, settings)
    for name in ("hard_out", "precision", "extrinsic"):
        values = [detector.get_config()[name] for detector in layers]
        if len(set(values)) > 1:
            raise ValueError(f"every detector must have the same {name}, got {values}")
    return layers


def num_bits(streams: StreamManagement, layers: Sequence[Any]) -> int | tuple[int, ...]:
    """The bits per symbol that the detectors expect: one number, or one per transmitter."""
    by_receiver = [detector.num_bits_per_symbol for detector in layers]
    if isinstance(by_receiver[0], int) and len(set(by_receiver)) == 1:
        return by_receiver[0]
    bits = np.zeros((streams.num_tx, streams.num_streams_per_tx), int)
    for r, ids in enumerate(streams.rx_stream_ids):
        bits.flat[ids] = by_receiver[r % len(by_receiver)]
    if np.any(bits != bits[:, :1]):
        raise ValueError(
            "detector must have one num_bits_per_symbol for all streams of a transmitter, got "
            f"{bits.tolist()} as [num_tx,num_streams_per_tx]"
        )
    return tuple(bits[:, 0].tolist())
