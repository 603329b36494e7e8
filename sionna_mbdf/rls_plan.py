"""What the two engines share for adaptive detection: the constants of RLS and of its watch."""

import math

# P starts at this multiple of I, relative to the power of its input: no prior knowledge.
START = 1e8
CEILING = 1e12
# K pilots leave no residual. Until there is one, the noise is this share of the received power.
GUESSED_NOISE = 0.1
GUESS_WEIGHT = 1e-5

# An entry of P's diagonal above the first shows a null space of the pilots. Above the second,
# one decision would outweigh all that the pilots have said about the stream.
SINGULAR, WEAK = START / 100, 8.0
# The noise of a useless estimate, in multiples of the received power.
USELESS = 1e4

# Misfits are in multiples of the usual one. Real noise is not Gaussian far out in its tails, so
# more antennas than this add no certainty.
MOST_ANTENNAS = 4
# A noise variance is half proven by this many values.
PROOF = 8.0
# The recent misfit is a mean with this time constant, in values, which chance does not bring to
# `RAISED`. One slot counts in it as at most `SPIKE`, and is an outlier beyond RAISED + TAIL/M.
WINDOW, RAISED, SPIKE, TAIL = 16.0, 2.0, 16.0, 12.0
# The usual misfit is a mean over about 500 slots, to which the detector's own doubt adds 6.
# An error costs it half the squared distance between neighbours, 6/Q of the symbol energy.
MEMORY, CLAIM, ERROR_COST = 0.998, 6.0, 3.0
# The alarm sums log-likelihood ratios of four times the usual misfit against the usual one.
# A good fit takes M/RELIEF of it away.
SLOPE, OFFSET, RELIEF = 0.75, math.log(4), 8.0
LOST, LOUDEST = 12.0, 36.0
# A fit as bad as chance is evidence worth at most this misfit, which just raises the alarm.
CHANCE = 2.0
# After a silence P would excuse any misfit, just when decisions teach the most.
LEAST_SHARE = 0.25
# The limit of LLRs in doubt is at most the first. The second stands for none.
WIDEST, UNLIMITED = 2.0, 1e30
# Pilots too few to measure the noise assume this share of the received power.
LEAST_NOISE = 0.02

# A log-weight with which a slot neither teaches nor makes forget.
WEIGHTLESS = -1e4
# The last row of a packed state, and how many rows format 1 lacks: the watch and this one.
FORMAT, ADDED_ROWS = 2.0, 5


def chance_factors(num_antennas: int, num_streams: int, size: int) -> tuple[float, float]:
    """The weights of the error along the streams, and of all of it, against a chance fit.

    By the rate-distortion bound, Q points fit a random number to 1/Q of its power, and Q^K
    vectors fit a random y to Q^(−K/M). The closer K is to M, the more the streams help each
    other. Noise on many antennas must not weigh more than its part along the streams does.
    """
    load = min(num_streams / num_antennas, 1.0)
    along = math.exp(0.7 * load)
    return along, min(size ** (load - 1.0), load * along)
