"""PUSCH links on which a receiver's model is wrong, for the tests and benchmarks/robustness.py."""

from typing import NamedTuple

import numpy as np
from support import gaussian, tensor, to_numpy

import sionna_mbdf  # noqa: F401  (it picks Keras's backend)

# isort: split
from sionna.phy import channel, config, nr


class Link(NamedTuple):
    """Users of one layer over TDL channels. Powers are in dB, over the noise unless stated."""

    snr: float
    users: int = 1
    antennas: int = 4
    blocks: int = 4
    mcs: int = 14
    table: int = 1
    positions: int = 2  # of the DMRS
    length: int = 1
    model: str = "B"
    spread: float = 100e-9
    speed: float = 3.0
    strong: float = 0.0  # the first user over the others
    evm: float = 0.0
    offset: float = 0.0  # of the first user's frequency, in Hz
    leakage: float | None = None  # on the centre subcarrier, in dBc
    group: int = 0  # resource blocks that share a precoder
    inr: float | None = None  # of a user of another cell
    band: float = 1.0  # the share of the band that it covers
    tone: float | None = None
    more_noise: float = 0.0  # than `no` says
    gain: float = 0.0  # of the first antenna, on signal and noise
    time_domain: bool = False  # a flat channel with the sinc tails of Sionna's time channel


LINKS = {
    "An interferer": Link(10, 2, blocks=16, inr=15, speed=5),
    "A strong user with 8% EVM": Link(
        20, 2, positions=1, speed=0, spread=1e-9, strong=20, evm=0.08
    ),
    "A tone": Link(10, blocks=16, mcs=4, positions=1, speed=0, tone=40),
    "Carrier leakage": Link(30, antennas=2, blocks=51, mcs=27, leakage=-20),
    "A precoder for every two blocks": Link(26, 2, blocks=8, mcs=24, model="A", group=2),
    "Intersymbol interference": Link(40, mcs=10, time_domain=True),
    "A frequency offset on the strong user": Link(18, 2, positions=1, strong=15, offset=150),
    "Interference on a quarter of the band": Link(12, 2, blocks=16, inr=25, band=0.25),
    "10 dB more noise than told": Link(18, 2, more_noise=10),
    "An antenna with 35 dB more gain": Link(9, 2, gain=35),
    "80 dB, with 256-QAM": Link(80, 4, mcs=24, table=2, model="C", spread=300e-9),
    "Double-symbol DMRS": Link(18, mcs=21, table=2, positions=1, length=2, model="A", speed=0),
    "30 m/s, one DMRS position": Link(15, 4, blocks=8, positions=1, model="B100", speed=30),
}


def transmitter(link):
    users = [nr.PUSCHConfig(n_rnti=1 + k) for k in range(link.users)]
    for user, port in zip(users, (0, 2, 1, 3), strict=False):
        user.carrier.subcarrier_spacing = 15 if link.time_domain else 30
        user.carrier.n_size_grid, user.dmrs.length = link.blocks, link.length
        user.dmrs.dmrs_port_set, user.dmrs.additional_position = [port], link.positions - 1
        user.tb.mcs_table, user.tb.mcs_index = link.table, link.mcs
    return nr.PUSCHTransmitter(users, output_domain="time" if link.time_domain else "freq")


def options(link, sender):
    """What every receiver needs besides the transmitter."""
    if not link.time_domain:
        return {}
    l_min = channel.time_lag_discrete_time_channel(sender.resource_grid.bandwidth)[0]
    return {"input_domain": "time", "l_min": l_min}


def _fading(link, slots, model, spread, count):
    """[slots,antennas,count,14,subcarriers]"""
    tdl = channel.tr38901.TDL(model, spread, 3.5e9, min_speed=link.speed, num_rx_ant=link.antennas)
    gains, delays = map(to_numpy, tdl(slots * count, 14, 28e3))
    waves = np.exp(-2j * np.pi * 30e3 * np.outer(delays[0, 0, 0], np.arange(12 * link.blocks)))
    h = gains[:, 0, :, 0, 0].swapaxes(-1, -2) @ waves.astype(np.complex64)
    return h.reshape(slots, count, *h.shape[1:]).swapaxes(1, 2)


def send(link, sender, slots, seed=0):
    """The bits, y and no, and the true channel and covariance [slots,1,1,subcarriers,M,M]."""
    config.seed, rng, no = seed, np.random.default_rng(seed), 10 ** (-link.snr / 10)
    x, bits = sender(slots)
    if link.time_domain:
        grid = sender.resource_grid
        l_min, l_max = channel.time_lag_discrete_time_channel(grid.bandwidth)
        flat = channel.RayleighBlockFading(1, link.antennas, link.users, 1)
        sizes = grid.bandwidth, grid.num_time_samples
        taps = channel.TimeChannel(flat, *sizes, l_min=l_min, l_max=l_max, normalize_channel=True)
        return to_numpy(bits), taps(x, no), tensor(no), None, None
    x, size = to_numpy(x)[:, :, 0], 12 * link.blocks
    x = x + link.evm * gaussian(rng, *x.shape)
    if link.leakage is not None:
        x[..., size // 2] += (size * 10 ** (link.leakage / 10)) ** 0.5
    h = _fading(link, slots, link.model, link.spread, link.users)
    h[:, :, 0] *= 10 ** (link.strong / 20) * np.exp(2j * np.pi * link.offset * np.c_[:14] / 28e3)
    if link.group:
        phases = rng.random((slots, 1, link.users, 1, -(-link.blocks // link.group)))
        h = h * np.exp(2j * np.pi * phases).repeat(12 * link.group, -1)[..., :size]
    actual = no * 10 ** (link.more_noise / 10)
    y = np.einsum("bmkof,bkof->bmof", h, x) + actual**0.5 * gaussian(rng, *h[:, :, 0].shape)
    others = [link.evm * h]
    if link.inr is not None:
        covered = np.arange(size) < link.band * size
        others.append(
            _fading(link, slots, "C", 300e-9, 1) * covered * (no * 10 ** (link.inr / 10)) ** 0.5
        )
    if link.tone is not None:
        tone = gaussian(rng, slots, link.antennas, 1, 1, 1) * (no * 10 ** (link.tone / 10)) ** 0.5
        others.append(tone * (np.arange(size) == size // 3) * np.ones((14, 1)))
    for g in others[1:]:
        y += g[:, :, 0] * gaussian(rng, slots, 1, 14, size)
    g = np.concatenate(others, 2)[:, :, :, 7].transpose(0, 3, 1, 2)
    gains = np.r_[10 ** (link.gain / 20), np.ones(link.antennas - 1)]
    s = (g @ g.conj().swapaxes(-1, -2) + actual * np.eye(link.antennas)) * np.outer(gains, gains)
    y, h = y * gains[:, None, None], h * gains[:, None, None, None]
    truth = tensor(h[:, None, :, :, None]), tensor(s[:, None, None])
    return to_numpy(bits), tensor(y[:, None]), tensor(no), *truth


def lost(found, bits):
    return int((to_numpy(found) != bits).any(-1).sum())
