"""Further decision stages."""

from collections.abc import Sequence

from keras import ops

from ...backend import Tensor
from ...engines.tensor import lanes
from ...engines.tensor.pair import Pair
from ...engines.tensor.steps import step
from ..equations import Cavity, score_increment, stage_weight
from . import linear
from .alphabet import Alphabet, Tables, pick_tables
from .linear import WIDE, Statistics
from .paths import Packing, Paths, best_words, concatenate


def add_stage(
    paths: Paths,
    stats: Statistics,
    streams: Sequence[Tensor],
    beta: Tensor,
    alphabet: Alphabet,
    tables: Tables,
    num_candidates: int,
    dtype: str,
) -> Paths:
    """Decide the `streams` again one by one, with the others of the best path cancelled.

    Every candidate that is tried joins the list. Residuals are small differences of large
    numbers, hence float64.
    """
    packing = Packing(len(streams), alphabet.num_bits)
    words, score = best_words(paths), lanes.largest(paths.score)
    codes = _unpack(packing, words)
    points = alphabet.from_code(codes, None).point.cast(WIDE)
    residual = _subtract(stats.matched, linear.times(stats.gram, points))
    powers = stats.gram.diagonal()
    lists = [paths]
    for stream in streams:
        stream_tables, choices = pick_tables(tables, stream), alphabet.of(stream)
        code, power = _pick(codes, stream), _pick(powers + 1e-12, stream)
        old = choices.from_code(code, stream_tables)
        centre = _centre(old.point, residual.pick(stream), power, dtype)
        new = choices.candidates(
            Cavity(centre, ops.cast(power, dtype)), stream_tables, num_candidates
        )
        weight = ops.cast(stage_weight(power, _pick(beta, stream)), dtype)
        gains = [
            score_increment(d.point - centre, d.point, d.log_prior, weight, 0.0) for d in (new, old)
        ]
        changes = [(new.code - old.code) * place for place in packing.places(stream)]
        tried = _apply_changes(Paths(score, words), gains[0] - gains[1], changes)
        lists.append(tried)
        words, score = best_words(tried), lanes.largest(tried.score)
        moved = _subtract(new.point.pick(lanes.first_largest(tried.score)), old.point).cast(WIDE)
        residual = _subtract(residual, stats.gram.pick(stream).conj() * moved)
    return concatenate(lists)


_unpack, _pick, _subtract = step(Packing.unpack), step(lanes.pick), step(Pair.__sub__)


@step
def _centre(point: Pair, residual: Pair, power: Tensor, dtype: str) -> Pair:
    """The estimate of a stream whose `point` leaves this `residual` of the matched filter."""
    return point + (residual * (1.0 / power)).cast(dtype)


@step
def _apply_changes(path: Paths, gains: Tensor, changes: Sequence[Tensor]) -> Paths:
    return Paths(path.score + gains, [w + c for w, c in zip(path.words, changes, strict=True)])
