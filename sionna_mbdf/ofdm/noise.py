"""The covariance of noise and interference over the band, learned from residuals.

The band is cut into C cells of a few subcarriers, each with its own covariance. Residuals and other
grids are [B,M,...,F].
"""

import math
from typing import NamedTuple

import numpy as np

from ..engines.arrays import Array, abs2, adjoint, complex_dtype, library, real_dtype, times

# Widths in cells of the Gaussian windows that compete.
_WIDTHS = (0.55, 1.5, 6.0)
# A subcarrier has a tone if its power is this many times that of its neighbourhood.
_TONE = 3.0
# A power that keeps silence finite, also in single precision.
_TINY = 1e-30
# Lower bound on a covariance's eigenvalues, relative to their mean.
_LEAST_EIGENVALUE = 1e-11


class Noise(NamedTuple):
    """On subcarrier f of cell c, the covariance is `boost`[f] · `covariance`[c]."""

    covariance: Array  # [B,C,M,M]
    whitener: Array  # [B,C,M,M], its inverse square root
    boost: Array  # [B,F], at least 1
    floor: Array  # [B,C], the least eigenvalue: the noise without interference


def cell_size(num_antennas: int) -> int:
    """The subcarriers of a cell: more for a larger matrix, which needs more samples."""
    return 4 * math.ceil(num_antennas / 8)


def to_cells(x: Array, size: int) -> Array:
    """[B,C,M,samples] from a grid. Zeros fill the last cell."""
    xp, count = library(x), math.ceil(x.shape[-1] / size)
    if missing := count * size - x.shape[-1]:
        x = xp.concatenate([x, xp.take(x, np.zeros(missing, int), -1) * 0], axis=-1)
    rows = math.prod(x.shape[2:-1])
    x = xp.transpose(xp.reshape(x, (-1, x.shape[1], rows, count, size)), (0, 3, 1, 2, 4))
    return xp.reshape(x, (-1, count, x.shape[2], rows * size))


def on_subcarriers(x: Array, size: int, num_carriers: int, axis: int) -> Array:
    """Each cell's entry on all of its subcarriers."""
    return library(x).take(x, np.arange(num_carriers) // size, axis)


def transformed(matrices: Array, x: Array) -> Array:
    """A grid whose antennas are mixed by each cell's matrix [B,C,M,M]."""
    xp, size = library(x), cell_size(x.shape[1])
    cells = xp.cast(matrices, complex_dtype(real_dtype(x))) @ to_cells(x, size)
    count = matrices.shape[1]
    cells = xp.reshape(cells, (-1, count, x.shape[1], math.prod(x.shape[2:-1]), size))
    grid = xp.reshape(xp.transpose(cells, (0, 2, 3, 1, 4)), (-1, *x.shape[1:-1], count * size))
    return grid[..., : x.shape[-1]]


def windowed(x: Array, weights: Array) -> Array:
    """Σ weights[i] · x[:, c + i − reach], with zeros beyond the ends of axis 1."""
    xp, reach, count = library(x), len(weights) // 2, x.shape[1]
    border = xp.take(x, np.zeros(reach, int), 1) * 0
    padded = xp.concatenate([border, x, border], axis=1)
    return sum(padded[:, i : i + count] * weights[i] for i in range(len(weights)))


def gaussian(width: float, count: int) -> list[float]:
    """The weights of a window on an axis of `count` entries."""
    reach = min(math.ceil(2 * width), count - 1)
    return np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2).tolist()


def _denoised_eigh(sample: Array, count: Array) -> tuple[Array, Array]:
    """The eigenvalues and vectors of a `sample` covariance of `count` vectors.

    Those that white noise could give (Marchenko and Pastur) become one value. So learning costs
    nothing where there is no interferer.
    """
    xp, antennas = library(sample), sample.shape[-1]
    values, vectors = xp.eigh(sample)
    mean = floor = xp.mean(values, -1, True)
    edge = 1.1 * (1 + xp.sqrt(antennas / count)) ** 2
    for _ in range(4):
        is_noise = xp.cast(values <= floor * edge, "float64")
        floor = xp.sum(values * is_noise, -1, True) / xp.sum(is_noise, -1, True)
    return values + (floor - values) * is_noise + _LEAST_EIGENVALUE * mean + _TINY, vectors


def _boost(residual: Array) -> Array:
    """The factor [B,F] on the noise of subcarriers with a tone."""
    xp, looks = library(residual), residual.shape[1] * residual.shape[2]
    power = xp.cast(xp.sum(abs2(residual), 2), "float64") + _TINY
    logs, window = xp.log(power), gaussian(4.0, power.shape[-1])
    logs = xp.swapaxes(logs, 1, 2)
    usual = windowed(logs, window) / windowed(xp.ones_like(logs[:1, :, :1]), window)
    # The geometric mean of a power lies below its mean, by less the more terms it has.
    ratio = xp.mean(xp.exp(logs - usual - 0.55 / residual.shape[2]), 2)
    surprise = (ratio / (_TONE * (1 + 3 / looks))) ** 4
    return 1 + ratio * surprise / (1 + surprise)


def learn(residual: Array, absorbed: Array, repeats: float = 1.0) -> Noise:
    """The noise from `residual` [B,M,T,F].

    `absorbed` [B,M,F] is the variance that the channel estimate took from each.
    Each residual stands in `repeats` places.
    """
    xp, (_, antennas, symbols, carriers) = library(residual), residual.shape
    size, boost = cell_size(antennas), _boost(residual)
    scale = 1 / xp.sqrt(boost)[:, None, None]
    rows = xp.cast(to_cells(times(residual, scale), size), "complex128")
    sums = rows @ adjoint(rows)
    cells = math.ceil(carriers / size)
    counts = np.diff(np.minimum(np.arange(cells + 1) * size, carriers)) * float(symbols)
    counts = counts.reshape(1, -1, 1)

    # Each window is judged by how well it predicts a cell from the other cells.
    samples, numbers, costs = [], [], []
    for width in _WIDTHS[: 1 if cells == 1 else None]:
        window = gaussian(width, cells)
        total, mass = windowed(sums, window), windowed(counts, window)
        squares = windowed(counts, np.square(window))
        samples.append(times(total, xp.constant(1 / mass[..., None], boost)))
        numbers.append(xp.constant(mass**2 / squares / repeats, boost))
        mass, squares = mass - counts + 1e-9, squares - counts + 1e-9
        others = times(total - sums, xp.constant(1 / mass[..., None], boost))
        values, vectors = _denoised_eigh(others, xp.constant(mass**2 / squares / repeats, boost))
        mode_powers = xp.real(xp.sum(xp.conj(vectors) * (sums @ vectors), -2))
        cost = antennas * xp.mean(xp.log(values), -1) * xp.constant(counts[..., 0], boost)
        # The logarithm keeps one cell at the edge of an interferer from ruling its neighbours.
        looks = antennas * xp.constant(counts[..., 0], boost)
        cost = cost + looks * xp.log(xp.sum(mode_powers / values, -1) / looks + 1e-30)
        cost = cost + looks * _misfit(xp.sum(mode_powers / values, -1) / looks)
        costs.append(windowed(cost, gaussian(3.0, cells)))
    shares = xp.softmax(-0.3 * xp.stack(costs), 0)
    sample = sum(times(x, shares[i][..., None, None]) for i, x in enumerate(samples))
    count = sum(x * shares[i][..., None] for i, x in enumerate(numbers))

    absorbed = to_cells(xp.cast(absorbed, "float64") / boost[:, None], size)
    absorbed = xp.sum(absorbed, -1) * xp.constant(symbols / counts, boost)
    eye = xp.constant(np.eye(antennas), boost)
    power = xp.sum(xp.real(sample) * eye, -1) + _TINY
    # What was absorbed has the colour of the noise, as far as the residuals show one.
    more = xp.minimum(xp.mean(absorbed / power, -1, True), 2.0)
    rest = xp.maximum(absorbed - 2 * power, 0.0)[..., None] * eye
    values, vectors = _denoised_eigh(times(sample, 1 + more[..., None]) + xp.complex(rest), count)
    whole, root = (
        times(vectors, x[..., None, :]) @ adjoint(vectors) for x in (values, values**-0.5)
    )
    return Noise(whole, root, boost, xp.min(values, axis=-1))


def _misfit(ratio: Array) -> Array:
    """r − 1 − log r, which completes the Gaussian likelihood, but at most 1."""
    xp = library(ratio)
    return xp.minimum(ratio - 1 - xp.log(ratio + 1e-30), 1.0)


def variances(noise: Noise) -> Array:
    """The diagonal [B,M,F] of the covariance."""
    xp, antennas = library(noise.boost), noise.covariance.shape[-1]
    diagonal = xp.sum(xp.real(noise.covariance) * xp.constant(np.eye(antennas), noise.boost), -1)
    diagonal = on_subcarriers(diagonal, cell_size(antennas), noise.boost.shape[1], 1)
    return xp.swapaxes(diagonal, 1, 2) * noise.boost[:, None]


def interference_share(noise: Noise) -> Array:
    """The share [B] of the antennas' dimensions that interference fills, over the band."""
    xp = library(noise.floor)
    clean = xp.mean(xp.sum(abs2(noise.whitener), -1), -1) * noise.floor
    return 1 - xp.mean(clean, 1)


def whitened(noise: Noise, x: Array) -> Array:
    """A grid in white noise of variance 1."""
    xp = library(x)
    scale = xp.reshape(noise.boost**-0.5, (-1, *(1,) * (len(x.shape) - 2), x.shape[-1]))
    return times(transformed(noise.whitener, x), scale)


def relative(noise: Noise, error: Array) -> Array:
    """An `error` variance [B,M,K,O,F] after whitening, if it has the noise's colour."""
    xp = library(error)
    return error * xp.cast(1 / variances(noise), real_dtype(error))[:, :, None, None]
