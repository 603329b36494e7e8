"""Slots that are built from the formulas of TS 38.211, without Sionna's transmitter."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from reference import transport_reference
from sionna.phy.nr import PUSCHConfig, PUSCHTransmitter
from support import gaussian, to_numpy

from sionna_mbdf.nr import PUSCHReceiver

# isort: split
import keras


def gold(c_init, length):
    """5.2.1"""
    x1, x2 = [1] + [0] * 30, [c_init >> i & 1 for i in range(31)]
    for n in range(1600 + length):
        x1.append(x1[n + 3] ^ x1[n])
        x2.append(x2[n + 3] ^ x2[n + 2] ^ x2[n + 1] ^ x2[n])
    return (np.array(x1) ^ x2)[1600 : 1600 + length]


def modulate(bits, order):
    """5.1"""
    s = 1.0 - 2 * bits.reshape(-1, order // 2, 2)
    level = s[:, -1]
    for i in range(1, order // 2):
        level = s[:, -1 - i] * (2**i - level)
    return level @ [1, 1j] / np.sqrt(2 * (2**order - 1) / 3)


def grant(ports=(0,), blocks=3, start=7, slot=13, mcs=14, table=1, dmrs=None, **options):
    config = PUSCHConfig(n_size_bwp=blocks, n_start_bwp=start, n_rnti=17 + ports[0])
    config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 30, 273
    config.carrier.slot_number, config.carrier.n_cell_id = slot, 321
    config.num_layers = config.num_antenna_ports = len(ports)
    config.tb.mcs_table, config.tb.mcs_index = table, mcs
    for name, value in options.items():
        setattr(config, name, value)
    for name, value in ((dmrs or {}) | {"dmrs_port_set": list(ports)}).items():
        setattr(config.dmrs, name, value)
    return config


def sent(config, symbols, size, order, rate, rv=0):
    """The payload and the layers [layers,symbols,subcarriers], for the DMRS on these `symbols`."""
    dmrs, n_id, (first, count) = config.dmrs, config.carrier.n_cell_id, config.symbol_allocation
    width, ports = 12 * (config.n_start_bwp + config.n_size_bwp), dmrs.dmrs_port_set
    grid, is_data = np.zeros((len(ports), 14, width), complex), np.ones((14, width), bool)
    period, step, deltas = (4, 2, [0, 1]) if dmrs.config_type == 1 else (6, 1, [0, 2, 4])
    for i, symbol in enumerate(symbols):  # 6.4.1.1
        c_init = 2**17 * (14 * config.carrier.slot_number + symbol + 1) * (2 * n_id + 1) + 2 * n_id
        r = modulate(gold((c_init + dmrs.n_scid) % 2**31, 2 * width), 2)
        for n, k in np.ndindex(width // period, 2):
            for delta in deltas[: dmrs.num_cdm_groups_without_data]:
                is_data[symbol, period * n + step * k + delta] = False
            for layer, port in enumerate(ports):
                later, pair = divmod(port, 2 * len(deltas))
                sign = (-1) ** (k * pair + later * (i % dmrs.length))
                boost = dmrs.num_cdm_groups_without_data**0.5
                place = period * n + step * k + deltas[pair // 2]
                grid[layer, symbol, place] = boost * sign * r[2 * n + k]
    allocated = np.s_[..., first : first + count, 12 * config.n_start_bwp :]
    grid, is_data = grid[allocated], is_data[allocated]
    payload = np.random.default_rng(config.n_rnti).integers(2, size=size)
    length = int(is_data.sum()) * order * len(ports)
    word = transport_reference.encode(
        payload, length, rate / 1024, order, len(ports), rv, config.n_rnti, n_id
    )
    grid[:, is_data] = modulate(word, order).reshape(-1, len(ports)).T  # 6.3.1.3
    return payload, grid


def received(layers, no, seed=0):
    rng = np.random.default_rng(seed)
    waves = np.exp(-2j * np.pi * np.outer([0, 0.01], np.arange(layers.shape[-1]))) / 2**0.5
    y = np.einsum("mkf,kof->mof", gaussian(rng, 4, len(layers), 2) @ waves, layers)
    return (y + no**0.5 * gaussian(rng, *y.shape))[None, None]


TYPE_B = {"mapping_type": "B", "symbol_allocation": [3, 10], "dmrs": {"additional_position": 1}}
TYPE_2 = {"config_type": 2, "length": 2, "num_cdm_groups_without_data": 2, "n_scid": 1}
# The options, the DMRS symbols, the block size of TS 38.214, the modulation order, the rate · 1024.
SLOTS = [
    ({}, [2], 1032, 4, 553),
    ({"mcs": 0, "blocks": 1, "start": 100, "slot": 19}, [2], 32, 2, 120),
    ({"ports": (2, 3), **TYPE_B}, [3, 11], 1256, 4, 553),
    ({"ports": (9,), "dmrs": TYPE_2, "mcs": 27, "table": 2}, [2, 3], 3368, 8, 948),
    ({"ports": (1,), "dmrs": {"num_cdm_groups_without_data": 1}, "mcs": 2}, [2], 176, 2, 193),
]


@pytest.mark.parametrize(("options", "symbols", "size", "order", "rate"), SLOTS)
def test_a_slot_of_the_standard_decodes(options, symbols, size, order, rate):
    config = grant(**options)
    payload, layers = sent(config, symbols, size, order, rate)
    bits, passed = PUSCHReceiver(config, return_tb_crc_status=True)(received(layers, 1e-3))
    assert_array_equal(to_numpy(bits), [[payload]])
    assert to_numpy(passed).all()


def test_a_scrambling_identity_replaces_the_cell_identity():
    config = grant(start=0, slot=0)
    config.tb.n_id = 77
    x, bits = map(to_numpy, PUSCHTransmitter(config)(1))
    assert_array_equal(to_numpy(PUSCHReceiver(config)(received(x[0, 0], 1e-3))), bits)


def test_users_with_different_grants_are_saved_and_give_a_list(tmp_path):
    configs = [grant(), grant((2,), mcs=2)]
    users = sent(configs[0], [2], 1032, 4, 553), sent(configs[1], [2], 176, 2, 193)
    y = received(np.concatenate([layers for _, layers in users]), 1e-2).astype(np.complex64)
    inputs = keras.Input(y.shape[1:], dtype="complex64")
    keras.Model(inputs, PUSCHReceiver(configs)(inputs)).save(tmp_path / "a.keras")
    for bits, (payload, _) in zip(
        keras.saving.load_model(tmp_path / "a.keras")(y), users, strict=True
    ):
        assert_array_equal(to_numpy(bits), [[payload]])


def test_it_decodes_sionnas_transmitter_where_that_follows_the_standard():
    configs = [grant((port,), start=0) for port in (0, 3)]
    x, bits = map(to_numpy, PUSCHTransmitter(configs)(1))
    assert_array_equal(to_numpy(PUSCHReceiver(configs)(received(x[0, :, 0], 1e-3))), bits)


@pytest.mark.parametrize("num_iter", [1, 2])
def test_a_redundancy_version_decodes_alone(num_iter):
    config = grant(mcs=2)
    payload, layers = sent(config, [2], 176, 2, 193, rv=2)
    y, receiver = received(layers, 0.01), PUSCHReceiver(config, num_iter=num_iter)
    assert (to_numpy(receiver(y)) != payload).any()
    linear = PUSCHReceiver(config, receiver.channel_estimator, num_iter=num_iter, rv=2)
    for bits in receiver(y, rv=2), linear(y, 0.01):
        assert_array_equal(to_numpy(bits), [[payload]])


def test_a_retransmission_combines_with_the_first_try():
    llrs = []
    for slot, rv in (3, 0), (11, 2):
        config = grant(slot=slot)
        payload, layers = sent(config, [2], 1032, 4, 553, rv)
        receiver = PUSCHReceiver(config, return_llrs=True)
        llrs.append(to_numpy(receiver(received(layers, 2.0, slot))))
        assert not to_numpy(receiver.tb_decoder(llrs[-1][:, :, None], rv=[rv])[1]).any()
    bits, _ = receiver.tb_decoder(np.stack(llrs, -2), rv=[0, 2])
    assert_array_equal(to_numpy(bits), [[payload]])


@pytest.mark.parametrize("make", [lambda x: x, PUSCHTransmitter], ids=["config", "transmitter"])
@pytest.mark.parametrize(
    ("other", "name"), [({"start": 8}, "n_start_bwp"), ({"slot": 2}, "slot_number")]
)
def test_users_in_other_places_are_refused(make, other, name):
    with pytest.raises(ValueError, match=f"got different {name}"):
        PUSCHReceiver([make(grant()), make(grant((2,), **other))])


@pytest.mark.tensorflow  # Sionna 2 refuses it itself
def test_transform_precoding_is_refused_by_name():
    with pytest.raises(ValueError, match="transform_precoding must be False"):
        PUSCHReceiver(grant(transform_precoding=True))
