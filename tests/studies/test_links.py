"""The links and detectors of `sionna-mbdf compare`, against closed forms and Sionna."""

import numpy as np
import pytest
from command_support import compare
from scipy import integrate, stats
from sionna.phy.ofdm import ResourceGrid
from sionna.phy.utils import ebnodb2no

from sionna_mbdf import backend

SISO = "--streams 1 --antennas 1 --modulation qpsk --code none --detectors lmmse"


def rayleigh_qpsk(snr):
    return (1 - np.sqrt(snr / (2 + snr))) / 2


def assert_covers(counts, expected, width=0.3):
    low, high = counts.interval("ber", 0.999)
    assert low < expected < high
    assert high - low < width * expected


@pytest.mark.parametrize(("axis", "snr"), [("--snr 10", 10), ("--ebno 0", 2)])
def test_one_flat_stream_has_the_closed_form_error_rate(tmp_path, axis, snr):
    (counts,) = compare(tmp_path, f"{SISO} {axis} --batch-size 40000").curves["lmmse"].values()
    assert_covers(counts, rayleigh_qpsk(snr))


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_two_antennas_have_the_error_rate_of_maximum_ratio_combining(tmp_path, correlation):
    flags = f"{SISO} --antennas 2 --correlation {correlation} --snr 6 --batch-size 50000"
    gains = 10**0.6 / 2 * np.array([1 + correlation, 1 - correlation])
    craig = integrate.quad(lambda t: np.prod(1 / (1 + gains / np.sin(t) ** 2)), 0, np.pi / 2)[0]
    assert_covers(compare(tmp_path, flags).curves["lmmse"][6], craig / np.pi)


def test_snr_is_per_antenna_and_sums_the_streams(tmp_path):
    flags = f"{SISO} --streams 2 --antennas 2 --snr 10 --batch-size 20000"
    result = compare(tmp_path, f"{flags} --detectors lmmse:equalizer=zf")
    assert_covers(result.curves["lmmse:equalizer=zf"][10], rayleigh_qpsk(10 / 2))


def test_evm_is_noise_at_the_transmitter(tmp_path):
    result = compare(tmp_path, f"{SISO} --evm 0.5 --snr 80 --batch-size 50000")
    assert_covers(result.curves["lmmse"][80], stats.norm.sf(1 / 0.5))


@pytest.mark.parametrize("code", ["conv --rate 1/3", "ldpc --rate 2/3"])
def test_a_code_corrects_the_errors_of_the_detector(tmp_path, code):
    flags = f"--code {code} --modulation qpsk --detectors lmmse --snr -5 13 --batch-size 3"
    curve = compare(tmp_path, flags).curves["lmmse"]
    assert curve[-5].bler == 1
    assert curve[13].bit_errors == 0 and curve[13].information < 0.97


def test_every_detector_runs_and_the_exact_ones_agree(tmp_path):
    exact = ["ml:demapping_method=maxlog", "sphere", "mbdf:demapping_method=maxlog,list_weight=1"]
    others = "published lmmse ep kbest:k=16 mmse-pic sic pda lr-linear lr-sic list-sphere"
    flags = "--streams 2 --antennas 2 --modulation qpsk --code none --snr 12 --batch-size 2000"
    curves = compare(tmp_path, f"{flags} --detectors {' '.join(exact)} {others}").curves
    errors = {name: curve[12].bit_errors for name, curve in curves.items()}
    assert len(errors) == 13 and len({errors[name] for name in exact}) == 1
    assert errors["sphere"] < 0.8 * errors["lmmse"]
    assert max(errors.values()) < 1.3 * errors["lmmse"]


def test_ofdm_ebno_is_sionnas(tmp_path):
    grid = ResourceGrid(14, 48, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11])
    snr = 1 / float(backend.to_numpy(ebnodb2no(3.0, 2, 1.0, grid)))
    result = compare(tmp_path, f"{SISO} --channel tdl-c --ebno 3 --batch-size 400")
    assert_covers(result.curves["lmmse"][3], rayleigh_qpsk(snr), width=0.45)


@pytest.mark.parametrize(
    "link",
    [
        "--preset umi-tutorial --batch-size 1",
        "--channel cdl-b --streams 2 --antennas 8 --csi ls --rate 1/2 --batch-size 2",
        "--channel tdl-a --streams 2 --correlation 0.3 --csi lmmse --code none --batch-size 8",
    ],
)
@pytest.mark.slow
def test_ofdm_links_fail_in_noise_and_work_without(tmp_path, link):
    curves = compare(tmp_path, f"{link} --detectors mbdf mmse-pic --ebno -25 40").curves
    for curve in curves.values():
        assert curve[-25].ber > 0.2
        assert curve[40].ber < 1e-3
