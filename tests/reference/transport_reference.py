"""A slow encoder of the 5G uplink shared channel, written from TS 38.212 and 38.211.

It shares no code with the package. The base graphs' shifts are read from Sionna's data files.
"""

import functools
import math
from importlib import resources

import numpy as np

# §5.1: the exponents of each generator polynomial.
CRC24A = (24, 23, 18, 17, 14, 11, 10, 7, 6, 5, 4, 3, 1, 0)
CRC24B = (24, 23, 6, 5, 1, 0)
CRC16 = (16, 12, 5, 0)
# Table 5.3.2-1
LIFTING_SETS = (
    (2, 4, 8, 16, 32, 64, 128, 256),
    (3, 6, 12, 24, 48, 96, 192, 384),
    (5, 10, 20, 40, 80, 160, 320),
    (7, 14, 28, 56, 112, 224),
    (9, 18, 36, 72, 144, 288),
    (11, 22, 44, 88, 176, 352),
    (13, 26, 52, 104, 208),
    (15, 30, 60, 120, 240),
)
NULL = -1  # a filler bit


def attach_crc(bits, exponents):
    """§5.1, by long division."""
    degree, generator, remainder = exponents[0], sum(1 << e for e in exponents), 0
    for bit in bits + [0] * degree:
        remainder = remainder << 1 | bit
        if remainder >> degree:
            remainder ^= generator
    return bits + [remainder >> i & 1 for i in reversed(range(degree))]


def segment(b, graph):
    """§5.2.2: the code blocks with their filler bits, and the lifting size."""
    k_cb = {1: 8448, 2: 3840}[graph]
    count = 1 if len(b) <= k_cb else math.ceil(len(b) / (k_cb - 24))
    blocks = [part.tolist() for part in np.split(np.array(b), count)]
    if count > 1:
        blocks = [attach_crc(block, CRC24B) for block in blocks]
    if graph == 1:
        k_b = 22
    else:
        k_b = 10 if len(b) > 640 else 9 if len(b) > 560 else 8 if len(b) > 192 else 6
    z = min(z for sizes in LIFTING_SETS for z in sizes if k_b * z >= len(blocks[0]))
    k = {1: 22, 2: 10}[graph] * z
    return [block + [NULL] * (k - len(block)) for block in blocks], z


@functools.cache
def edges(graph, z):
    """Tables 5.3.2-2 and 5.3.2-3: the row, column and shift of each circulant."""
    i_ls = next(i for i, sizes in enumerate(LIFTING_SETS) if z in sizes)
    text = (resources.files("sionna.phy.fec.ldpc.codes") / f"5G_bg{graph}.csv").read_text()
    found, row = [], None
    for line in text.splitlines()[2:]:
        fields = line.split(";")
        row = int(fields[0]) if fields[0] else row
        found.append((row, int(fields[1]), int(fields[2 + i_ls]) % z))
    return found


@functools.cache
def core_inverse(graph, z):
    """The inverse over GF(2) of the first 4Z checks on the first 4Z parity bits."""
    size, first = 4 * z, {1: 22, 2: 10}[graph]
    both = np.eye(size, 2 * size, size, dtype=bool)
    for row, column, shift in edges(graph, z):
        if row < 4 and column >= first:
            both[row * z + np.arange(z), (column - first) * z + (np.arange(z) + shift) % z] = True
    for i in range(size):
        pivot = i + np.argmax(both[i:, i])
        both[[i, pivot]] = both[[pivot, i]]
        others = np.flatnonzero(both[:, i])
        both[others[others != i]] ^= both[i]
    return both[:, size:]


def ldpc_encode(c, graph, z):
    """§5.3.2: the bits d, for the parity bits w with H·[c, w] = 0."""
    num_rows, num_columns = {1: (46, 68), 2: (42, 52)}[graph]
    word, first = np.zeros((num_columns, z), int), len(c) // z
    word[:first] = np.maximum(c, 0).reshape(first, z)

    def syndrome():
        total = np.zeros((num_rows, z), int)
        for row, column, shift in edges(graph, z):
            total[row] ^= np.roll(word[column], -shift)
        return total

    core = core_inverse(graph, z)[:, syndrome()[:4].ravel() == 1].sum(axis=1) % 2
    word[first : first + 4] = core.reshape(4, z)
    word[first + 4 :] = syndrome()[4:]  # each later row has a parity bit of its own
    assert not syndrome().any()
    return c[2 * z :] + word[first:].ravel().tolist()


def rate_match(d, graph, z, length, q_m, rv, buffer_size):
    """§5.4.2: bit selection, then bit interleaving."""
    n_cb = len(d) if buffer_size is None else min(len(d), buffer_size)
    numerator = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}[graph][rv]
    k_0 = numerator * n_cb // ({1: 66, 2: 50}[graph] * z) * z
    e, j = [], 0
    while len(e) < length:
        if d[(k_0 + j) % n_cb] != NULL:
            e.append(d[(k_0 + j) % n_cb])
        j += 1
    return [e[i * length // q_m + j] for j in range(length // q_m) for i in range(q_m)]


def pseudo_random(c_init, length):
    """TS 38.211 §5.2.1."""
    x1, x2 = [1] + [0] * 30, [c_init >> i & 1 for i in range(31)]
    for n in range(1600 + length):
        x1.append(x1[n + 3] ^ x1[n])
        x2.append(x2[n + 3] ^ x2[n + 2] ^ x2[n + 1] ^ x2[n])
    return np.array([x1[n + 1600] ^ x2[n + 1600] for n in range(length)], np.uint8)


def encode(
    payload,
    num_coded_bits,
    target_coderate,
    num_bits_per_symbol,
    num_layers=1,
    rv=0,
    n_rnti=None,
    n_id=None,
    buffer_size=None,
):
    """The coded bits [num_coded_bits] of one transport block; unscrambled if `n_rnti` is None."""
    a = [int(bit) for bit in payload]
    b = attach_crc(a, CRC24A if len(a) > 3824 else CRC16)  # §6.2.1
    small = len(a) <= 292 or (len(a) <= 3824 and target_coderate <= 0.67)
    graph = 2 if small or target_coderate <= 0.25 else 1  # §6.2.2
    blocks, z = segment(b, graph)  # §6.2.3
    unit, count, g = num_layers * num_bits_per_symbol, len(blocks), []
    for r, block in enumerate(blocks):
        rounded = math.floor if r <= count - num_coded_bits // unit % count - 1 else math.ceil
        length = unit * rounded(num_coded_bits / (unit * count))  # §5.4.2.1
        d = ldpc_encode(block, graph, z)  # §6.2.4
        g += rate_match(d, graph, z, length, num_bits_per_symbol, rv, buffer_size)  # §6.2.5, 6.2.6
    g = np.array(g, np.uint8)
    if n_rnti is None:
        return g
    return g ^ pseudo_random(int(n_rnti) * 2**15 + int(n_id), len(g))  # TS 38.211 §6.3.1.1
