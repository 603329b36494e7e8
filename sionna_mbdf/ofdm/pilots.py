"""The constant tables of the smooth channel model, from where the pilots lie.

K streams send pilots at P times. The band is cut into W overlapping windows, each with N pilots.
A pilot is the mean of the C elements of a cover code. Frequencies count
subcarriers, times count OFDM symbols, and the D delays are fractions of an OFDM symbol.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import j0
from sionna.phy.ofdm import PilotPattern, ResourceGrid

from .. import backend

# Most subcarriers in a window. Its cost grows with the cube of its width.
_WINDOW = 384
# Subcarriers that neighbouring windows share, since an estimate is worst at a window's edge.
_OVERLAP = 48
# Range of delays in OFDM symbols: 3.5 cyclic prefixes, and all that type 1 DMRS can tell apart.
_DELAY_RANGE = 0.25


class Combs(NamedTuple):
    """Where the n pilots of each stream lie. A comb that is shorter than n repeats its end."""

    values: np.ndarray  # [K,num_pilots] as in the pilot pattern, with its zeros
    members: np.ndarray  # [K,P,n,Ct,Cf] indices into all `values`, by cover code
    symbols: np.ndarray  # [P,Ct]
    carriers: np.ndarray  # [K,n,Cf] effective subcarriers
    counts: np.ndarray  # [K] of each stream's pilots on a symbol
    frequencies: np.ndarray  # [F] of the effective subcarriers, with a gap at DC
    num_symbols: int
    spacing: int  # subcarriers from one pilot to the next
    centres: np.ndarray  # [K,n] the frequency of each pilot
    cells: np.ndarray  # [F] the pilot whose cell holds each subcarrier


class Tables(NamedTuple):
    """Complex tables have their real and imaginary parts side by side on one axis."""

    to_real: Any  # [K,W,2N,R] from a window's pilots to R values in which `dictionary` is real
    dictionary: Any  # [K,R,D] the response to each delay
    peak_log_prior: Any  # [D] of the strongest path's delay
    profiles: Any  # [D,D] the prior delay profile for each delay of the strongest path
    aliased: Any  # [D] the error per unit of power, from paths too late to be told apart
    own_gain: Any  # [K,1,D] and
    leak_gain: Any  # [D] undo a cover code in frequency; see `covariances.unmix`
    leaks: Any  # [1 or 2,K,K] a stream's sign in another's pilots, for frequency and, if any, time
    times: Any  # [P]
    slope: Any  # [P,P] finite differences in time
    spread_log_prior: Any  # [S] of each Doppler spread
    correlations: Any  # [S,P+O,P] of the pilot times and of the O symbols with the pilot times
    time_modes: Any  # [P,P,S,P] outer products of the eigenvectors of the former
    time_gains: Any  # [S,P] their eigenvalues
    waves: Any  # [D,2L] the response to each delay, at L distances from a window's centre


class Indices(NamedTuple):
    """How the windows lie in the band."""

    windows: np.ndarray  # [W,N] the pilots of each window
    window_of: np.ndarray  # [F] the window that estimates each subcarrier
    distances: np.ndarray  # [K,F] which of the L distances a subcarrier has from its centre
    sides: np.ndarray  # [K,F] +1 above that centre, and −1 below


def tables(combs: Combs, doppler: float) -> tuple[Tables, Indices]:
    """The tables as NumPy arrays, and the indices that go with them."""
    values, members, symbols, carriers, counts, frequencies, _, spacing, *_ = combs
    windows = _windows(counts, spacing)
    size, origins = windows.shape[1], frequencies[windows[:, 0] * spacing]
    window_of = np.abs(frequencies[:, None] - origins - (size * spacing - 1) / 2).argmin(1)

    delays, priors = _delays(spacing, size)
    typical = priors["profiles"][np.abs(delays).argmin()]
    centres, forms = [], []
    for comb, count in zip(carriers, counts, strict=True):
        centres.append(comb[: min(size, count)].mean())
        positions = frequencies[comb[windows[:, :count]]].mean(-1) - origins[:, None] - centres[-1]
        forms.append(_real_form(positions, spacing, delays, typical))
    to_real, dictionary = map(_stacked, zip(*forms, strict=True))
    leaks, angle = _leaks(values, members, carriers), np.pi * delays * np.ptp(carriers[0, 0])
    shared = leaks[0].any(1)[:, None, None]
    # The response below a window's centre is the conjugate of that above, so half of it suffices.
    offsets = frequencies - origins[window_of] - np.array(centres)[:, None]
    distances, which = np.unique(np.abs(offsets).round(6), return_inverse=True)
    waves = _waves(delays, distances).T
    indices = Indices(windows, window_of, which.reshape(offsets.shape), np.sign(offsets))
    return Tables(
        to_real=np.concatenate([to_real.real, to_real.imag], 2),
        dictionary=dictionary,
        own_gain=np.where(shared, np.cos(angle), 1 / np.maximum(np.cos(angle), 0.7)) - 1,
        leak_gain=np.sin(angle),
        leaks=leaks[: 1 + leaks[1].any()],
        waves=np.concatenate([waves.real, waves.imag], 1),
        **priors,
        **_dopplers(symbols.mean(1), combs.num_symbols, doppler),
    ), indices


def find_combs(pilots: ResourceGrid | PilotPattern, is_dmrs: bool, is_raw: bool) -> Combs:
    """The combs; an error for pilots that form none.

    Sionna's estimator for a DMRS averages over the cover code even where no stream needs it. That
    is not so if the estimates `is_raw`, which leaves twice as many pilots.
    """
    pattern = getattr(pilots, "pilot_pattern", pilots)
    mask = backend.to_numpy(pattern.mask).astype(bool)
    mask = mask.reshape(-1, *mask.shape[2:])
    values = backend.to_numpy(pattern.pilots).reshape(len(mask), mask[0].sum())
    index, sent = np.zeros(mask.shape, int), np.zeros_like(mask)
    index[mask], sent[mask] = np.arange(values.size), values.ravel() != 0
    symbols: np.ndarray = np.flatnonzero(sent.any((0, 2)))
    used = np.asarray(sent.any(1))
    combs: list[np.ndarray] = [np.flatnonzero(x) for x in used]
    counts = used.sum(1)
    in_pairs = all(len(x) % 2 == 0 and np.isin(np.diff(x)[::2], (1, 2)).all() for x in combs)
    needs_pairs = sent.sum(0).max() > 1 or len({*np.diff(combs[0])}) > 1
    covered = in_pairs and (needs_pairs or (is_dmrs and not is_raw))
    combs = [x.reshape(-1, 1 + covered) for x in combs]
    spacings = {*np.concatenate([np.diff(x, axis=0).ravel() for x in combs])} or {mask.shape[2]}
    if (
        len(spacings) > 1
        or not (counts.min() and (sent[:, symbols] == used[:, None]).all())
        or max(max(x[0, 0], mask.shape[2] - 1 - x[-1, -1]) for x in combs) >= min(spacings)
    ):
        raise ValueError(
            "the pilot pattern must give all streams the same pilot symbols and, on each, pilots "
            "of one spacing across the band, as Kronecker pilots and 5G DMRS do, got pilots on the "
            f"symbols {symbols.tolist()} and on {counts.tolist()} of {mask.shape[2]} subcarriers"
        )
    counts //= 1 + covered
    carriers = np.stack([x[np.minimum(range(counts.max()), len(x) - 1)] for x in combs])
    doubled = (covered or is_dmrs) and len(symbols) % 2 == 0 and (np.diff(symbols)[::2] == 1).all()
    symbols = symbols.reshape(-1, 1 + doubled)
    streams = np.arange(len(mask)).reshape(-1, 1, 1, 1, 1)
    members = index[streams, symbols[:, None, :, None], carriers[:, None, :, None]]
    frequencies = np.asarray(getattr(pilots, "effective_subcarrier_ind", range(mask.shape[2])))
    spacing, centres = int(min(spacings)), frequencies[carriers].mean(-1)
    cells = np.minimum(np.arange(len(frequencies)) // spacing, counts.max() - 1)
    return Combs(
        values,
        members,
        symbols,
        carriers,
        counts,
        frequencies,
        mask.shape[1],
        spacing,
        centres,
        cells,
    )


def _windows(counts: np.ndarray, spacing: int) -> np.ndarray:
    """The pilots [W,N] of as few and as narrow windows as cover the band."""
    overlap = math.ceil(_OVERLAP / spacing)
    number = math.ceil((counts.min() - overlap) / max(_WINDOW // spacing - overlap, 3 * overlap))
    if number < 2:
        return np.arange(counts.max())[None]
    size = math.ceil((counts.min() - overlap) / number) + overlap
    return np.linspace(0, counts.min() - size, number).round().astype(int)[:, None] + range(size)


def _stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays padded with zeros to one shape."""
    shape = np.max([x.shape for x in arrays], axis=0)
    return np.stack([np.pad(x, [(0, n) for n in shape - x.shape]) for x in arrays])


def _leaks(values: np.ndarray, members: np.ndarray, carriers: np.ndarray) -> np.ndarray:
    """±1 where two streams' pilots on the same elements differ by an alternating sign."""
    sent = values.ravel()[members]
    ratios = sent[None] / sent[:, None]
    signs = [np.array([-1, 1] if n == 2 else [0]) for n in members.shape[3:]]
    leaks = np.stack([(ratios * s).real.mean((2, 3, 4, 5)) for s in (signs[1], signs[0][:, None])])
    collide = (carriers[None] == carriers[:, None]).all((2, 3))
    return np.sign(leaks) * (np.abs(np.abs(leaks) - 1) < 1e-3) * collide


def _waves(delays: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    return np.exp(-2j * np.pi * frequencies[..., None] * delays)


def _delays(spacing: float, size: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Delays at half the window's resolution or finer, and the tables of what is likely.

    Pilots cannot tell delays 1/spacing apart, so each profile covers at most that range. It falls
    away from the strongest path, which a timing offset may have moved far from zero.
    """
    span = min(1 / spacing, _DELAY_RANGE)
    step = min(0.5 / (size * spacing), span / 48)
    delays = np.arange(round(-0.4 * span / step), round(0.92 * span / step)) * step
    first = np.minimum(delays, 0)[:, None]
    late = (delays - first) / span
    profiles = ((late >= -0.08) & (late < 0.92)) / (
        1 + np.abs(delays - delays[:, None]) / 0.006
    ) ** 3
    profiles /= (1 + np.maximum(first - delays, 0) / 0.003) ** 2
    possible = (delays >= -0.32 * span) & (delays < 0.68 * span)
    return delays, {
        "peak_log_prior": -2 * np.log1p((delays / 0.005) ** 2) - 1e4 * ~possible,
        "profiles": profiles,
        "aliased": 1.5 * np.clip(delays * spacing - 0.3, 0, 1) ** 2,
    }


def _real_form(
    positions: np.ndarray, spacing: float, delays: np.ndarray, profile: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`to_real` and `dictionary` for pilots at `positions` [W,N] from their window's centre.

    On an even comb x, the unitary map ((1+j)·y(x) + (1−j)·y(−x))/2 turns each wave exp(−jθ) into
    cos θ + sin θ, so that all covariances over frequency are real. Pilots off that comb, as beyond
    a gap at DC, are first moved onto it by a Wiener filter.
    """
    size = positions.shape[-1]
    positions, kinds = np.unique(positions, axis=0, return_inverse=True)  # most windows are alike
    even, eye = _waves(delays, (np.arange(size) - (size - 1) / 2) * spacing), np.eye(size)
    actual = _waves(delays, positions)
    cross = (actual * profile).conj().swapaxes(-1, -2)
    moved = eye + (even - actual) @ cross @ np.linalg.inv(actual @ cross + 1e-5 * eye)
    basis, gains, _ = np.linalg.svd(even.real - even.imag, full_matrices=False)
    basis = basis[:, gains > 1e-4 * gains[0]].T
    to_real = basis @ ((1 + 1j) * eye + (1 - 1j) * eye[::-1]) / 2 @ moved
    return to_real.swapaxes(-1, -2)[kinds.ravel()], basis @ (even.real - even.imag)


def _dopplers(times: np.ndarray, num_symbols: int, doppler: float) -> dict[str, np.ndarray]:
    """Correlations over time, for spreads up to the first zero between neighbouring pilots.

    Jakes's spectrum ends so sharply that it would promise too small an error between the pilots.
    A tenth of the power therefore has a Gaussian spectrum of the same width.
    """
    spreads, slope = np.array([2 * np.pi * doppler]), np.zeros((1, 1))
    if len(times) > 1:
        spreads = np.append(0, np.geomspace(0.01, 2.4 / np.diff(times).mean() * np.ptp(times), 24))
        spreads /= np.ptp(times)
        slope = np.asarray(np.gradient(np.eye(len(times)), times, axis=0))
    angles = spreads[:, None, None] * (np.r_[times, :num_symbols][:, None] - times)
    correlations = 0.9 * j0(angles) + 0.1 * np.exp(-(angles**2) / 4)
    gains, modes = np.linalg.eigh(correlations[:, : len(times)])
    return {
        "times": times,
        "slope": slope,
        "spread_log_prior": -1.5 * np.log1p((spreads / 0.08) ** 2),
        "correlations": correlations,
        "time_modes": np.einsum("spi,sqi->pqsi", modes, modes),
        "time_gains": np.maximum(gains, 0),
    }
