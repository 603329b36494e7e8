"""A resource grid taken apart element by element in NumPy, and seeded links to try it on."""

from types import SimpleNamespace

import numpy as np
from sionna.phy.mapping import qam
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import PilotPattern, ResourceGrid
from support import gaussian, labels, to_numpy

SYMBOLS, CARRIERS = 3, 7


def make_grid(num_tx, num_streams, pilots, precision="single"):
    """3 × 7 elements among guards and a DC null.

    `pilots` is "symbol" (all streams on one OFDM symbol), "comb" (all on the same scattered
    elements) or "mixed" (each stream on elements of its own, where it may also be silent).
    """
    rng = np.random.default_rng(5)
    mask = np.zeros((num_tx * num_streams, SYMBOLS * CARRIERS), int)
    for row in mask:
        scattered = rng.permutation(len(row))[:7] if pilots == "mixed" else np.arange(7) * 2
        row[np.arange(7, 14) if pilots == "symbol" else scattered] = 1
    values = 1.5 * gaussian(rng, num_tx, num_streams, 7) * (np.arange(7) % 3 > 0)
    mask = mask.reshape(num_tx, num_streams, SYMBOLS, CARRIERS)
    pattern = PilotPattern(mask, values, precision=precision)
    options = {"num_guard_carriers": (1, 2), "dc_null": True, "pilot_pattern": pattern}
    return ResourceGrid(SYMBOLS, 11, 30e3, num_tx, num_streams, precision=precision, **options)


def make_link(
    association=((1, 1),),
    num_streams=1,
    pilots="mixed",
    antennas=3,
    num_bits=2,
    batch=2,
    no=0.2,
    shared=(),
    precision="single",
):
    """Independent fading, but for the `shared` axes of h, with unequal noise and errors."""
    streams = StreamManagement(np.array(association), num_streams)
    grid = make_grid(streams.num_tx, num_streams, pilots, precision)
    rng = np.random.default_rng(0)
    mask = to_numpy(grid.pilot_pattern.mask) == 1
    x = np.zeros((batch, *mask.shape), complex)
    x[:, mask] = to_numpy(grid.pilot_pattern.pilots).ravel()
    bits = []
    for t, m in enumerate(np.broadcast_to(num_bits, streams.num_tx).tolist()):
        symbols = rng.integers(2**m, size=(batch, (~mask[t]).sum()))
        x[:, t, ~mask[t]] = qam(m, precision="double")[symbols]
        bits.append(labels(m)[symbols].reshape(batch, 1, num_streams, -1))
    full = (batch, streams.num_rx, antennas, *mask.shape)
    h = gaussian(rng, *(1 if axis in shared else size for axis, size in enumerate(full)))
    y = 9 * gaussian(rng, *full[:3], SYMBOLS, 11)  # what lies on the guards must not count
    noise = np.sqrt(no) * gaussian(rng, *full[:3], SYMBOLS, CARRIERS)
    y[..., list(grid.effective_subcarrier_ind)] = (h * x[:, None, None]).sum((3, 4)) + noise
    err_var = no * rng.uniform(0, 0.3, h.shape)
    inputs = y, h, err_var, no * rng.uniform(0.7, 1.3, h.shape[:3])
    bits = np.concatenate(bits, axis=1) if np.ndim(num_bits) == 0 else bits
    return SimpleNamespace(layout=(grid, streams), bits=bits, inputs=inputs)


def with_prior(inputs, prior):
    return *inputs[:2], prior, *inputs[2:]


def vectors(grid, streams, rx, y, h_hat, err_var, no):
    """y, h and s of one receiver on every element, with the batch axes [batch,element]."""
    mask = to_numpy(grid.pilot_pattern.mask) == 1
    no = np.reshape(no, np.shape(no) + (1,) * (7 - np.ndim(no)))
    y = y[:, :, :, None, None][..., list(grid.effective_subcarrier_ind)]
    y, h, err_var, no, _ = np.broadcast_arrays(y, h_hat, err_var, no, mask)
    known = np.zeros(mask.shape, complex)
    known[mask] = to_numpy(grid.pilot_pattern.pilots).ravel()
    own = streams.stream_association[rx] == 1
    rows = []
    for o, f in np.ndindex(mask.shape[2:]):
        column, error = h[:, rx, ..., o, f], err_var[:, rx, ..., o, f]
        data, pilot = ~mask[..., o, f], known[..., o, f]
        noise = no[:, rx, :, 0, 0, o, f] + (error * np.where(data, 1, abs(pilot) ** 2)).sum((2, 3))
        others = column[:, :, data & ~own]
        s = others @ others.conj().swapaxes(1, 2) + noise[..., None] * np.eye(noise.shape[1])
        rest = y[:, rx, :, 0, 0, o, f] - (column * pilot).sum((2, 3))
        rows.append((rest, (column * data)[:, :, own], s))
    return [np.stack(each, axis=1) for each in zip(*rows, strict=True)]


def detect(detectors, grid, streams, inputs, prior=None):
    """The output [batch,D,...] of each stream, from one detector of vectors per receiver.

    `prior` holds one array [batch,D,width] per stream too.
    """
    data = to_numpy(grid.pilot_pattern.mask).reshape(-1, SYMBOLS * CARRIERS) == 0
    found = {}
    for rx, detector in enumerate(detectors):
        own = np.flatnonzero(streams.stream_association[rx])
        given = vectors(grid, streams, rx, *inputs)
        if prior is not None:
            width = max(prior[n].shape[-1] for n in own)
            given.append(np.zeros((len(prior[0]), data.shape[1], len(own), width)))
            for k, n in enumerate(own):
                given[3][:, data[n], k, : prior[n].shape[-1]] = prior[n]
        output = to_numpy(detector(*given))
        found |= {n: output[:, data[n], k] for k, n in enumerate(own)}
    return [found[n] for n in range(len(data))]
