"""The users of one PUSCH slot, in a form that JSON can hold."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from sionna.phy.nr import PUSCHConfig, PUSCHTransmitter, TBEncoder

from ..backend import sionna_pusch
from ..fec import TBDecoder
from ..ofdm import grids
from . import grants


def describe(senders: Any) -> dict[str, Any]:
    """The grid of all users, their precoders, and the code of each transmitter or configuration."""
    if isinstance(senders, dict) and "codes" in senders:  # from a saved receiver
        return senders
    listed = isinstance(senders, list | tuple) and len(senders) > 0
    each = senders if listed else [senders]
    if all(isinstance(x, PUSCHConfig) for x in each):
        configs, codes, precoders = zip(*map(grants.read, each), strict=True)
        positions = [grants.position(x) for x in each]
        # Users that one of Sionna's transmitters could send get its one tensor.
        if all(x | _identities([]) == codes[0] | _identities([]) for x in codes):
            codes, listed = (codes[0] | _identities(codes),), False
    elif all(isinstance(x, PUSCHTransmitter) for x in each):
        configs = tuple(grids.grid_config(x.resource_grid) for x in each)
        codes, precoders = zip(*map(sionna_pusch.read, each), strict=True)
        positions = [grants.position(sionna_pusch.first_config(x)) for x in each]
    else:
        raise TypeError(
            "pusch_transmitter must be a Sionna PUSCHTransmitter or PUSCHConfig, or a list of one "
            f"kind, got {senders!r}"
        )
    return {
        "grid": _common_grid(configs, positions),
        "precoders": [[w.real.tolist(), w.imag.tolist()] for w in chain(*precoders)],
        "codes": list(codes),
        "listed": listed,
    }


def _identities(codes: Sequence[dict[str, Any]]) -> dict[str, list[int]]:
    return {name: [x for code in codes for x in code[name]] for name in ("n_rnti", "n_id")}


def _common_grid(configs: Sequence[Any], positions: Sequence[Any]) -> dict[str, Any]:
    """One grid with the pilots of all; an error if they do not lie on the same elements."""
    patterns = [config.pop("pilot_pattern") for config in configs]
    count = sum(config.pop("num_tx") for config in configs)
    size = np.prod(patterns[0]["shape"][1:])
    stated = [
        config | position | {"DMRS positions": np.unique(pattern["positions"] % size).tolist()}
        for config, position, pattern in zip(configs, positions, patterns, strict=True)
    ]
    for user in stated:
        if different := [name for name in user if user[name] != stated[0][name]]:
            raise ValueError(
                "all of pusch_transmitter must have the same allocation, slot, numerology, number "
                f"of layers and DMRS positions, got different {', '.join(different)}"
            )
    pattern = {part: [x for p in patterns for x in p[part]] for part in ("real", "imag")}
    pattern["shape"] = [count, *patterns[0]["shape"][1:]]
    starts = np.arange(count)[:, None] * size
    pattern["positions"] = (starts + stated[0]["DMRS positions"]).ravel().tolist()
    return configs[0] | {"num_tx": count, "pilot_pattern": pattern}


def decoder(code: dict[str, Any], common: dict[str, Any]) -> TBDecoder:
    """The decoder of a code, with the `common` precision and device."""
    if "standard" not in code:
        return TBDecoder(TBEncoder(**code, **common), precision=common["precision"])
    grant = {name: x for name, x in code.items() if name not in ("standard", "target_tb_size")}
    return TBDecoder.from_standard(code["target_tb_size"], **grant, precision=common["precision"])


def codes_by_decoder(uplink: dict[str, Any]) -> list[dict[str, Any]]:
    """The code of a single transmitter or, for a list, that of each user."""
    if not uplink["listed"]:
        return uplink["codes"]
    return [
        code | {"n_rnti": [n_rnti], "n_id": [n_id]}
        for code in uplink["codes"]
        for n_rnti, n_id in zip(code["n_rnti"], code["n_id"], strict=True)
    ]


def precoders(uplink: dict[str, Any]) -> np.ndarray:
    """[num_tx,num_antenna_ports,num_layers], complex."""
    ports = [len(real) for real, _ in uplink["precoders"]]
    if len(set(ports)) > 1:
        raise ValueError(
            f"channel_estimator='perfect' needs one number of antenna ports for all, got {ports}"
        )
    return np.array([np.add(real, np.multiply(1j, imag)) for real, imag in uplink["precoders"]])
