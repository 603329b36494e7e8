"""Optional passes over the streams: further decision stages, and soft feedback."""

from collections.abc import Sequence

from keras import ops

from ..backend import Tensor
from . import lanes, linear
from .alphabet import Alphabet, Tables, pick_tables
from .linear import WIDE, Evidence, Posterior, Statistics
from .pair import Pair
from .paths import Packing, Paths, best_words, gain_in_score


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
        own = pick_tables(tables, stream)
        old = alphabet.from_code(lanes.stored(lanes.pick(codes, stream)), own)
        power = lanes.stored(lanes.pick(powers, stream) + 1e-12)
        centre = (old.point + (residual.pick(stream) * (1.0 / power)).cast(dtype)).stored()
        new = alphabet.candidates(Evidence(centre, ops.cast(power, dtype)), own, num_candidates)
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
    return Paths(
        lanes.stored(ops.concatenate([p.score for p in found])),
        [lanes.stored(ops.concatenate(w)) for w in zip(*(p.words for p in found), strict=True)],
    )


def feed_back_softly(
    estimate: Posterior,
    streams: Sequence[Tensor],
    beta: Tensor,
    alphabet: Alphabet,
    tables: Tables,
    dtype: str,
) -> Evidence:
    """One branch that feeds back posterior means and variances in place of decisions.

    This is one sequential sweep of expectation propagation. `beta` tempers each update as it
    does in the other branches.
    """
    covariance, errors, variances = estimate.covariance, estimate.error, estimate.prior.variance
    shifts, zero = estimate.shift, estimate.shift * 0.0
    origins = zero if estimate.prior.mean is None else estimate.prior.mean
    index = lanes.counting(errors)
    precisions, pulls = 1.0 / variances, zero  # of each stream's Gaussian stand-in for its prior
    for stream in streams:
        error = lanes.stored(lanes.pick(errors, stream))
        variance = lanes.pick(variances, stream)
        shift, origin = shifts.pick(stream).stored(), origins.pick(stream)
        gain, precision = linear.unbiasing(error, variance)
        seen = Evidence((shift * gain + origin).cast(dtype).stored(), ops.cast(precision, dtype))
        mean, spread = alphabet.moments(alphabet.logits(seen, pick_tables(tables, stream)))
        temper = beta * error / (beta * error + (1.0 - beta) * variance)
        removed = lanes.stored(temper * ops.clip(1.0 - ops.cast(spread, WIDE) / error, 0.0, 0.999))
        change = ((mean.cast(WIDE) - origin - shift) * temper).stored()
        column = covariance.pick(stream).conj().stored()
        scaled = (column * (removed / error)).stored()
        covariance = (covariance - scaled[:, None].times_conj(column[None])).stored()
        errors = lanes.stored(errors - column.abs2() * (removed / error))
        shifts = (shifts + column * (change * (1.0 / error))).stored()
        after = 1.0 / (error * (1.0 - removed))
        here = index == stream
        precisions = lanes.stored(ops.where(here, after - precision, precisions))
        pull = (shift + change) * after - shift * (1.0 / error)
        pulls = Pair.where(here, pull, pulls).stored()
    precision = ops.maximum(1.0 / errors - precisions, 1e-12)
    centre = (shifts * (1.0 / errors) - pulls) * (1.0 / precision) + origins
    return Evidence(centre.cast(dtype).stored(), lanes.stored(ops.cast(precision, dtype)))
