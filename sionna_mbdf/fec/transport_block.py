"""How a 5G transport block is coded and sent, as NumPy tables for both engines."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import backend
from ..backend import sionna_blocks
from ..engines.simd import WIDTH
from ..layers import checks
from . import sequences, standard
from .lifting import LiftedCode
from .standard import BlockCode, as_number

MAX_BITS = 2**22  # of a transport block, coded or not; a slot of the standard holds under half


class Layout(NamedTuple):
    """Where the bits of each code block come from and go to, for the native engine."""

    signs: Any  # [num_tx,n]: −1 where the scrambler flips a bit
    starts: Any  # [C+1]: each code block's first bit in one transmission
    places: Any  # [2,len(rv),longest]: in the decoder, of the bits of a short and of a long block
    message: Any  # [share]: in the decoder, of the bits that belong to the transport block
    remainders: Any  # what each of its bits adds to the CRC's register, then `WIDTH` zeros


class TransportBlock:
    """A block of `tb_size` bits, sent as code blocks of one `code` with the given `lengths`.

    The decoder returns `k` bits, which differs from `tb_size` where Sionna's encoder has padded or
    cut its input. Each user has a seed c_init of the scrambler, which is `None` without one.
    """

    def __init__(
        self,
        tb_size: int,
        k: int,
        code: BlockCode,
        lengths: np.ndarray,
        num_bits_per_symbol: int,
        num_layers: int,
        seeds: Sequence[int | None],
    ) -> None:
        self.tb_size, self.k, self.code, self.lengths = tb_size, k, code, lengths
        self.num_bits_per_symbol, self.num_layers = num_bits_per_symbol, num_layers
        self.n, self.longest, self.num_tx = int(lengths.sum()), int(lengths.max()), len(seeds)
        self.crc_length = standard.crc_length(tb_size)
        # The bits of a code block without its own CRC (TS 38.212 §5.2.2).
        self.share = (tb_size + self.crc_length) // len(lengths)
        self.remainders = sequences.crc_remainders(self.crc_length, tb_size + self.crc_length)
        self.signs = np.ones((self.num_tx, self.n), np.float32)
        for signs, seed in zip(self.signs, seeds, strict=True):
            if seed is not None:
                signs -= 2 * sequences.gold_sequence(seed, self.n)
        self._known: dict[tuple[int, ...], tuple[LiftedCode, Layout]] = {}

    def tables(self, rv: tuple[int, ...]) -> tuple[LiftedCode, Layout]:
        """The tables for the redundancy versions `rv`.

        The code is that of the longest block before its interleaver. A shorter block sends the
        first of the same bits.
        """
        if rv not in self._known:
            sent = self.code.select_bits(self.longest, rv)
            lifted = LiftedCode(self.code, self.code.rows(), sent.ravel())
            places = np.zeros((2, *sent.shape), np.int32)
            for of_length, length in zip(places, self.lengths[[0, -1]], strict=True):
                order = standard.interleave(length, self.num_bits_per_symbol)
                of_length[:, :length] = lifted.tables.sent.reshape(sent.shape)[:, order]
            starts = np.concatenate([[0], np.cumsum(self.lengths)])
            remainders = np.concatenate([self.remainders[::-1], np.zeros(WIDTH, np.int32)])
            layout = Layout(self.signs, starts, places, lifted.message[: self.share], remainders)
            self._known[rv] = lifted, layout
        return self._known[rv]

    def sent_order(self, num_versions: int) -> np.ndarray:
        """The place of each sent bit in an array [C,num_versions,longest] of selected bits."""
        interleave = functools.cache(standard.interleave)
        blocks = [
            i * num_versions * self.longest + interleave(length, self.num_bits_per_symbol)
            for i, length in enumerate(self.lengths.tolist())
        ]
        # The code blocks follow each other (TS 38.212 §5.5).
        return (np.arange(num_versions)[:, None] * self.longest + np.concatenate(blocks)).ravel()

    def check_transmitters(self, shape: Sequence[int | None]) -> None:
        """Refuse codewords [...,n] that lack an axis for the several transmitters."""
        num_tx = next((size for size in shape[-2::-1] if size != 1), 1)
        if self.num_tx > 1 and num_tx not in (self.num_tx, None):
            raise ValueError(
                f"the decoder's num_tx={self.num_tx} needs codewords of shape "
                f"[...,{self.num_tx},{shape[-1]}], got {list(shape)}"
            )


def _seeds(settings: dict[str, Any]) -> list[int | None]:
    """c_init of TS 38.211 §6.3.1.1, and of §7.3.1.1 for the second codeword of a PDSCH."""
    q, users = settings.get("codeword_index", 0), (settings["n_rnti"], settings["n_id"])
    return [
        n_rnti * 2**15 + q * 2**14 + n_id if settings["use_scrambler"] else None
        for n_rnti, n_id in zip(*users, strict=True)
    ]


def of_encoder(encoder: Any) -> TransportBlock:
    """The block that one of Sionna's `TBEncoder`s sends, also where that is not the standard's."""
    settings = sionna_blocks.transport_code(encoder)
    lengths = backend.to_numpy(encoder.cw_lengths).ravel()[: int(encoder.num_cbs)].astype(np.int64)
    if lengths.sum() != encoder.n:
        raise ValueError(
            f"encoder must have a num_coded_bits that fills whole symbols on all layers, such as "
            f"{lengths.sum()}, got {encoder.n}"
        )
    return TransportBlock(
        int(encoder.tb_size),
        int(encoder.k),
        BlockCode.of_encoder(encoder.ldpc_encoder),
        lengths,
        settings["num_bits_per_symbol"],
        settings["num_layers"],
        _seeds(settings),
    )


def _for_each_user(name: str, value: Any, most: int) -> list[int]:
    is_list = isinstance(value, list | tuple) or len(getattr(value, "shape", ())) == 1
    return [
        checks.count(name, as_number(x), most, least=0) for x in (value if is_list else [value])
    ]


def check_grant(grant: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `TBDecoder.from_standard`, each checked and in a form that JSON can hold."""
    names = "target_coderate", "num_bits_per_symbol", "num_layers"
    checked: dict[str, Any] = dict(
        zip(names, standard.check_mcs(*(grant[x] for x in names)), strict=True)
    )
    for name in ("tb_size", "num_coded_bits"):
        checked[name] = checks.count(name, as_number(grant[name]), MAX_BITS)
    for name, most in (("n_rnti", 2**16 - 1), ("n_id", 2**10 - 1)):
        checked[name] = _for_each_user(name, grant[name], most)
    if not 0 < len(checked["n_rnti"]) == len(checked["n_id"]):
        raise ValueError(
            "n_rnti and n_id must both have one entry for each user, got "
            f"{grant['n_rnti']!r} and {grant['n_id']!r}"
        )
    size = as_number(grant["buffer_size"])
    return checked | {
        "use_scrambler": checks.flag("use_scrambler", grant["use_scrambler"]),
        "buffer_size": size if size is None else checks.count("buffer_size", size, why="or None"),
    }


def of_grant(grant: dict[str, Any]) -> TransportBlock:
    """The block of TS 38.212 §6.2, for the result of `check_grant`."""
    tb_size, n, limit = grant["tb_size"], grant["num_coded_bits"], grant["buffer_size"]
    order, num_layers = grant["num_bits_per_symbol"], grant["num_layers"]
    num_blocks, code = standard.segment(tb_size, grant["target_coderate"])
    unit = order * num_layers
    if n % unit or n < unit * num_blocks:
        raise ValueError(
            f"num_coded_bits must be a multiple of num_bits_per_symbol·num_layers={unit}, and at "
            f"least that for each of the {num_blocks} code block(s), got {n}"
        )
    if limit is not None:
        checks.count("buffer_size", limit, least=code.k - 2 * code.z, why="the systematic bits")
    code, lengths = code._replace(buffer_limit=limit), standard.block_lengths(n, num_blocks, unit)
    return TransportBlock(tb_size, tb_size, code, lengths, order, num_layers, _seeds(grant))
