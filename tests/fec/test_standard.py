"""Transport block sizes and the shift registers, against Sionna and the clauses."""

import itertools

import numpy as np
import pytest
from reference.transport_reference import CRC16, CRC24A, attach_crc, pseudo_random
from sionna.phy.nr.utils import calculate_tb_size
from support import to_numpy

from sionna_mbdf.fec import sequences
from sionna_mbdf.fec.standard import transport_block_size


@pytest.mark.parametrize(
    ("grant", "size"),
    [
        ((6, 1, 30 / 1024, 2, 1), 24),  # N_info is below 1
        ((162, 1, 0.5, 2, 1), 152),  # only 156 elements count
        ((16, 239, 0.5, 2, 1), 3824),  # N_info = 3824 is the last of step 3
        ((153, 25, 0.5, 2, 1), 3840),  # N_info = 3825
        ((38, 104, 0.5, 2, 1), 3904),  # (3952 − 24)/64 = 61.4
        ((24, 169, 0.5, 2, 1), 4032),  # (4056 − 24)/64 = 63
        ((36, 150, 0.5, 2, 1), 5376),  # (5400 − 24)/128 = 42
        ((82, 92, 0.5, 2, 1), 7552),  # (7544 − 24)/128 = 58.75
        ((56, 71, 0.5, 2, 1), 3968),  # (3976 − 24)/64 = 61.75
        ((40, 107, 0.5, 2, 1), 4224),  # (4280 − 24)/128 = 33.25
        ((120, 37, 0.5, 2, 1), 4480),  # (4440 − 24)/128 = 34.5: a tie rounds up, not to even
        ((120, 74, 0.25, 2, 1), 4488),  # the same in two blocks of base graph 2
        ((156, 273, 948 / 1024, 8, 4), 1277992),
    ],
)
def test_sizes_worked_out_from_the_clause(grant, size):
    assert transport_block_size(*grant) == size


def test_sizes_equal_sionnas():
    rates = (2, 120), (2, 193), (2, 679), (4, 434), (6, 567), (8, 682.5), (8, 948)
    for (order, rate), prbs, layers in itertools.product(rates, (1, 3, 10, 24, 106), (1, 3)):
        theirs = calculate_tb_size(
            order, rate / 1024, num_coded_bits=132 * prbs * order * layers, num_layers=layers
        )
        assert transport_block_size(132, prbs, rate / 1024, order, layers) == to_numpy(theirs[0])


def test_every_small_size_is_sionnas():
    ours = {transport_block_size(8, prbs, 0.5, 2) for prbs in range(1, 40)}
    ours |= {transport_block_size(16, prbs, 0.5, 2) for prbs in range(1, 240)}
    assert len(ours) == 93  # the length of Table 5.1.3.2-1
    for size in ours:  # Sionna rounds N_info down before it looks it up, so ask a little lower
        found = {
            int(to_numpy(calculate_tb_size(2, 0.5, size - less, 8000)[0]).item()) for less in (0, 1)
        }
        assert size in found


@pytest.mark.parametrize(
    ("place", "value", "name"),
    [
        (0, 0, "num_elements_per_prb"),
        (1, 276, "num_prbs"),
        (2, 490, "target_coderate"),
        (3, 16, "num_bits_per_symbol"),
        (4, 1.5, "num_layers"),
    ],
)
def test_size_refuses_an_argument_by_name(place, value, name):
    grant = [144, 4, 0.5, 2, 1]
    grant[place] = value
    with pytest.raises((ValueError, TypeError), match=f"^{name} must be"):
        transport_block_size(*grant)


@pytest.mark.parametrize(("c_init", "length"), [(0, 1), (2**31 - 1, 100), (0x1234567, 30_000)])
def test_gold_sequence(c_init, length):
    expected = pseudo_random(c_init, length)
    np.testing.assert_array_equal(sequences.gold_sequence(c_init, length), expected)


@pytest.mark.parametrize(("polynomial", "size"), [(CRC16, 1), (CRC16, 3824), (CRC24A, 70_000)])
def test_remainders_of_a_word_with_its_crc_cancel(polynomial, size):
    bits = [1, *np.random.default_rng(0).integers(2, size=size - 1).tolist()]
    word = np.array(attach_crc(bits, polynomial))
    remainders = sequences.crc_remainders(polynomial[0], len(word))
    assert remainders.all() and np.bitwise_xor.reduce(remainders[::-1] * word) == 0
