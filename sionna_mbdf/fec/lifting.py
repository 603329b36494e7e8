"""A 5G LDPC code (3GPP TS 38.212) as the tables that the layered decoder follows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import backend
from ..engines.simd import WIDTH
from .standard import BlockCode

CERTAIN = 1e30  # the LLR of a filler bit
DEGREES = (3, 4, 5, 6, 7, 8, 9, 10, 19)  # of the rows of both base graphs

CORE_ROWS = 4  # each later row of a base graph adds a parity bit that no other row checks


def sent_nodes(encoder: Any, rv: Sequence[int] = (0,)) -> np.ndarray:
    """The variable node of each bit that Sionna's `encoder` sends, one version after the other."""
    nodes = BlockCode.of_encoder(encoder).select_bits(encoder.n, rv)
    if encoder.num_bits_per_symbol is not None:
        nodes = nodes[:, backend.to_numpy(encoder.out_int)]
    return nodes.ravel()


class Options(NamedTuple):
    """How to decode. `limit` bounds the received LLRs, the messages and the output."""

    rule: str
    num_iter: int
    limit: float
    early_stop: bool
    hard: bool


class Tables(NamedTuple):
    """Where the LLRs lie in a codeword's memory. Rows, columns and edges are the base graph's.

    A column holds the LLRs of Z variable nodes. It is stored cyclically shifted, as the last row
    that wrote it left it, and is followed by a copy of its first `WIDTH` entries. So any `WIDTH`
    neighbours can be read in one load. A row reads a column from one buffer and writes it to
    another. Between iterations every column is in its *home* buffer, and those come first.
    """

    z: Any  # the lifting size Z
    stride: Any  # the distance from one buffer to the next
    size: Any  # the length of all buffers together
    starts: Any  # [rows+1]: each row's first edge
    reads: Any  # where to load from: for each row, each `WIDTH` of its Z checks, and each edge
    home_reads: Any  # the same for the home buffers, for the parity check between iterations
    writes: Any  # [edges]: the start of the buffer that an edge writes
    fillers: Any  # over the home buffers: `CERTAIN` at the filler bits, zero elsewhere
    sent: Any  # the place of each received LLR


class LiftedCode:
    """The decoder's tables for a code of which the variable nodes `sent` are received.

    `rows` has the columns and shifts of each row of the base graph. Rows whose parity bits were not
    sent are dropped. `first` are the nodes of the `codeword` output, by default those `sent`.
    """

    def __init__(
        self, code: BlockCode, rows: list[Any], sent: np.ndarray, first: np.ndarray | None = None
    ) -> None:
        z, first = code.z, sent if first is None else first
        received = np.bincount(np.concatenate([sent, first]) // z, minlength=code.n_ldpc // z)
        rows = [x for i, x in enumerate(rows) if i < CORE_ROWS or received[x[0][-1]]]
        # Rows with few edges, and few in the two punctured columns, give the most information in
        # the first iteration. So they are updated first.
        rows.sort(key=lambda row: (len(row[0]), np.sum(row[0] < 2)))
        starts = np.cumsum([0, *(len(row[0]) for row in rows)])
        columns, shifts = np.concatenate(rows, axis=1)
        checks = np.arange(0, z, WIDTH)[:, None]
        stride, used = checks.size * WIDTH + WIDTH, np.unique(columns)

        previous_edge, writes, last_edge = (np.zeros(len(columns), int) for _ in range(3))
        places, num_buffers = np.zeros((code.n_ldpc // z, z), int), len(used)
        for i, column in enumerate(used):
            edges = np.flatnonzero(columns == column)
            previous_edge[edges], last_edge[edges] = np.roll(edges, 1), edges[-1]
            # Two buffers take turns, and a third closes a cycle of odd length.
            buffers = np.where(np.arange(len(edges))[::-1] % 2, num_buffers, i)
            if len(edges) > 1 and len(edges) % 2:
                buffers[0] = num_buffers + 1
            writes[edges], num_buffers = buffers * stride, max(num_buffers, buffers.max() + 1)
            places[column] = i * stride + (np.arange(z) - shifts[edges[-1]]) % z

        def windows(source: np.ndarray) -> np.ndarray:
            offsets = writes[source] + (checks + shifts - shifts[source]) % z
            return np.concatenate([x.ravel() for x in np.split(offsets, starts[1:-1], axis=1)])

        fillers = np.zeros(len(used) * stride, np.float32)
        fillers[places.ravel()[code.k : code.k_ldpc]] = CERTAIN
        sizes = np.array([z, stride, num_buffers * stride], np.int64)
        rest = (
            x.astype(np.int32) for x in (starts, windows(previous_edge), windows(last_edge), writes)
        )
        self.tables = Tables._make([*sizes, *rest, fillers, places.ravel()[sent].astype(np.int32)])
        self.message = places.ravel()[: code.k].astype(np.int32)  # the information bits' places
        self.codeword = places.ravel()[first].astype(np.int32)  # the places of `first`
        self.state_sizes = len(fillers), len(self.tables.reads) * WIDTH, 1
        # The places [edges,Z] that each row checks.
        self.rows = [places[c[:, None], (np.arange(z) + s[:, None]) % z] for c, s in rows]


def lift(encoder: Any, rv: Sequence[int] = (0,)) -> LiftedCode:
    """The code of Sionna's `encoder` for the versions `rv`. Its `codeword` is that of version 0."""
    code = BlockCode.of_encoder(encoder)
    base = encoder.pcm.tocsr()[:: code.z].sorted_indices()
    if not set(np.diff(base.indptr).tolist()) <= set(DEGREES):
        raise ValueError(f"encoder must have a base graph of 5G, with rows of degree {DEGREES}")
    rows = [np.divmod(x, code.z) for x in np.split(base.indices, base.indptr[1:-1])]
    return LiftedCode(code, rows, sent_nodes(encoder, rv), sent_nodes(encoder))
