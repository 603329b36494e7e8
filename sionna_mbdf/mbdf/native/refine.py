"""Further decision stages."""

from collections.abc import Callable

from ...engines.simd import Best, Complex, Value, cast, loop, tabulate, var
from ..equations import Cavity, score_increment, stage_weight
from . import linear
from .alphabet import Alphabet, Decision
from .linear import WIDE, Statistics
from .paths import Paths


def add_stage(
    paths: Paths,
    stats: Statistics,
    stream_at: Callable[[Value], Value],
    beta: Callable[[Value], Value],
    alphabet: Alphabet,
    count: int,
) -> None:
    """Decide the streams again one by one, with the others of the best path cancelled."""
    size, dtype = paths.num_streams, alphabet.dtype
    top, words = paths.best()
    score = var(top)
    points = tabulate(
        size, lambda k: cast(alphabet.of(k).from_code(paths.code(words, k)).point, WIDE)
    )
    residual = tabulate(
        size, lambda k: stats.matched[k] - linear.product(stats.gram[k], points, 0, size)
    )

    def gain(decision: Decision, centre: Complex, weight: Value) -> Value:
        point = decision.point
        return score_increment(point - centre, point, decision.log_prior, weight, 0.0)

    for j in loop(size):
        stream = stream_at(j)
        choices, row = alphabet.of(stream), stats.gram[stream]
        old, power = choices.from_code(paths.code(words, stream)), row[stream].re + 1e-12
        centre = old.point + cast(residual[stream] * (1.0 / power), dtype)
        candidate = choices.candidates(Cavity(centre, cast(power, dtype)), count)
        weight = cast(stage_weight(power, beta(stream)), dtype)
        best, before = Best(dtype, "int32"), gain(old, centre, weight)
        for c in loop(count):
            new = candidate(c)
            paths.score[paths.count + c] = tried = score + (gain(new, centre, weight) - before)
            best.offer(tried, new.code)
            for w in loop(paths.num_words):
                change = (new.code - old.code) * paths.factor(stream, w)
                paths.words[w, paths.count + c] = words[w] + change
        paths.count += count
        score.set(best.merit)
        for w in loop(paths.num_words):
            words[w] += (best.along[0] - old.code) * paths.factor(stream, w)
        step = cast(choices.from_code(best.along[0]).point - old.point, WIDE)
        for k in loop(size):
            residual[k] -= row[k].conj() * step
