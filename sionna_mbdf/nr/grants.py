"""What TS 38.211 and 38.214 prescribe for the slot of a `PUSCHConfig`."""

from typing import Any

import numpy as np
from sionna.phy.nr import PUSCHConfig

from ..fec import standard
from ..fec.sequences import gold_sequence


def position(config: PUSCHConfig) -> dict[str, Any]:
    """Where the slot lies in time and frequency, by the names of the options."""
    return {
        "n_start_bwp": int(config.n_start_bwp),
        "slot_number": int(config.carrier.slot_number),
        "symbol_allocation": [int(n) for n in config.symbol_allocation],
    }


def _dmrs(config: PUSCHConfig) -> tuple[np.ndarray, np.ndarray]:
    """The mask [symbols,subcarriers] of elements without data, and each layer's DMRS on them."""
    dmrs, (first, count) = config.dmrs, config.symbol_allocation
    # TS 38.211, 6.4.1.1.3: subcarrier k counts from common resource block 0.
    k = 12 * config.n_start_bwp + np.arange(config.num_subcarriers)
    if dmrs.config_type == 1:  # k = 4n + 2k' + Δ
        num_groups, group, n, k_prime = 2, k % 2, k // 4, k % 4 // 2
    else:  # k = 6n + k' + Δ
        num_groups, group, n, k_prime = 3, k % 6 // 2, k // 6, k % 2
    ports = np.array(dmrs.dmrs_port_set or range(config.num_layers))[:, None]
    # Tables 6.4.1.1.3-1 and -2: odd ports alternate over k', and the upper half over l'.
    weights = (group == ports // 2 % num_groups) * (-1.0) ** (ports * k_prime)
    mask, pilots = np.zeros((count, len(k)), bool), np.zeros((len(ports), count, len(k)), complex)
    for i, symbol in enumerate(sorted(config.dmrs_symbol_indices)):
        # 6.4.1.1.1.1: the sequence r follows the slot and the symbol's place in it.
        signs = 1.0 - 2 * gold_sequence(config.c_init(symbol), 4 * n[-1] + 4)
        r = (signs[::2] + 1j * signs[1::2]) / np.sqrt(2)
        in_time = (-1.0) ** (ports // (2 * num_groups) * (i % dmrs.length))
        pilots[:, symbol - first] = weights * in_time * r[2 * n + k_prime]
        mask[symbol - first] = group < dmrs.num_cdm_groups_without_data
    # TS 38.214, table 6.2.2-1: the DMRS takes the power of the groups without data.
    return mask, pilots[:, mask] * np.sqrt(dmrs.num_cdm_groups_without_data)


def read(config: PUSCHConfig) -> tuple[dict[str, Any], dict[str, Any], np.ndarray]:
    """The grid as `grids.grid_config` has it, the code, and the precoder [1,ports,layers]."""
    if config.transform_precoding:
        raise ValueError("transform_precoding must be False, since it is not implemented, got True")
    try:
        config.check_config()
    except AssertionError as error:  # as Sionna 1 raises
        raise ValueError(f"the PUSCHConfig is not valid: {error}") from None
    (mask, pilots), carrier, layers = _dmrs(config), config.carrier, int(config.num_layers)
    if mask.all() or not mask.any():
        raise ValueError(
            f"symbol_allocation must hold both a DMRS and data, got {config.symbol_allocation}"
        )
    spacing = 1e3 * carrier.subcarrier_spacing
    grid = {
        "num_ofdm_symbols": mask.shape[0],
        "fft_size": mask.shape[1],
        "num_tx": 1,
        "num_streams_per_tx": layers,
        "cyclic_prefix_length": int(
            np.ceil(carrier.cyclic_prefix_length * (mask.shape[1] * spacing))
        ),
        "subcarrier_spacing": spacing,
        "num_guard_carriers": [0, 0],
        "dc_null": False,
        "pilot_pattern": {
            "shape": [1, layers, *mask.shape],
            "positions": np.flatnonzero([mask] * layers).tolist(),
            "real": [pilots.real.tolist()],
            "imag": [pilots.imag.tolist()],
        },
    }
    tb, blocks, elements = config.tb, config.num_resource_blocks, int((~mask).sum())
    rate, bits = map(standard.as_number, (tb.target_coderate, tb.num_bits_per_symbol))
    size = standard.transport_block_size(elements // blocks, blocks, rate, int(bits), layers)
    code = {
        "standard": True,
        "target_tb_size": size,
        "num_coded_bits": elements * int(bits) * layers,
        "target_coderate": rate,
        "num_bits_per_symbol": int(bits),
        "num_layers": layers,
        "n_rnti": [int(config.n_rnti)],
        "n_id": [int(carrier.n_cell_id if tb.n_id is None else tb.n_id)],
    }
    precoder = config.precoding_matrix if config.precoding == "codebook" else np.eye(layers)
    return grid, code, np.array([precoder], complex)
