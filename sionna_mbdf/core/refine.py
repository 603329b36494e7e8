"""Further decision stages."""

from collections.abc import Sequence

from keras import ops

from ..backend import Tensor
from . import lanes, linear
from .alphabet import Alphabet, Tables, pick_tables
from .linear import WIDE, Evidence, Statistics
from .paths import Packing, Paths, best_words, gain_in_score, joined


def add_stage(
    paths: Paths,
    known: Statistics,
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
    codes = lanes.stored(packing.unpack(words))
    points = alphabet.from_code(codes, None).point.cast(WIDE)
    residual = (known.matched - linear.times(known.gram, points)).stored()
    powers = lanes.stored(known.gram.diagonal())
    found = [paths]
    for stream in streams:
        own, choices = pick_tables(tables, stream), alphabet.of(stream)
        old = choices.from_code(lanes.stored(lanes.pick(codes, stream)), own)
        power = lanes.stored(lanes.pick(powers, stream) + 1e-12)
        centre = (old.point + (residual.pick(stream) * (1.0 / power)).cast(dtype)).stored()
        new = choices.candidates(Evidence(centre, ops.cast(power, dtype)), own, num_candidates)
        # β·A/q of `gain_in_score`, for A = 1/(‖h‖² + 1).
        weight = ops.cast(power * beta / (1.0 + (1.0 - beta) * power), dtype)
        gains = [gain_in_score(d, d.point - centre, d.point, weight, 0.0) for d in (new, old)]
        changes = [(new.code - old.code) * place for place in packing.places(stream)]
        tried = Paths(
            lanes.stored(score + (gains[0] - gains[1])),
            [lanes.stored(word + change) for word, change in zip(words, changes, strict=True)],
        )
        found.append(tried)
        best = lanes.stored(lanes.first_largest(tried.score))
        words, score = best_words(tried), lanes.largest(tried.score)
        step = (new.point.pick(best) - old.point).cast(WIDE).stored()
        residual = (residual - known.gram.pick(stream).conj() * step).stored()
    return joined(found)
