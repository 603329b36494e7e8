"""The links and detectors of `sionna-mbdf compare`, against closed forms and Sionna."""

import numpy as np
import pytest
from command_support import compare, observe
from scipy import integrate, stats
from sionna.phy import mimo
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import qam
from sionna.phy.ofdm import ResourceGrid
from sionna.phy.utils import ebnodb2no
from support import runner, to_numpy

from sionna_mbdf import backend, studies
from sionna_mbdf.studies.links import arrays, choices, detectors, iterating, receivers
from sionna_mbdf.studies.links.link import Link
from sionna_mbdf.studies.links.options import resolve
from sionna_mbdf.studies.sweeps import report
from sionna_mbdf.studies.sweeps.batches import seeded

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
    result = compare(tmp_path, f"{flags} --detectors zf")
    assert_covers(result.curves["zf"][10], rayleigh_qpsk(10 / 2))


@pytest.mark.parametrize("link", ["--batch-size 50000", "--channel tdl-a --batch-size 90"])
def test_evm_is_noise_at_the_transmitter(tmp_path, link):
    result = compare(tmp_path, f"{SISO} --evm 0.5 --snr 80 {link}")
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
    others += " qrd-m:num_survivors=4 mbdf:num_survivors=4"
    flags = "--streams 2 --antennas 2 --modulation qpsk --code none --snr 12 --batch-size 2000"
    curves = compare(tmp_path, f"{flags} --detectors {' '.join(exact)} {others}").curves
    errors = {name: curve[12].bit_errors for name, curve in curves.items()}
    assert len(errors) == 15 and len({errors[name] for name in exact}) == 1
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


def link_of(**options):
    return Link(resolve(options, {"code": "none"}, 1))


def run(detectors, points, **options):
    quick = {"mode": "eager", "timing": False, "progress": False, "max_batches": 1}
    return studies.compare(detectors, points, **quick | options)


@pytest.mark.parametrize(
    ("options", "no"),
    [
        ({"code": "ldpc", "rate": 0.25, "batch_size": 30}, 1 / (4 * 0.25)),
        ({"modulation": ["qpsk", "256qam"], "code": "ldpc", "batch_size": 30}, 1 / (5 * 0.75)),
        # Sionna shares a transmitter's power among its streams, and counts the pilots.
        ({"channel": "tdl-a", "code": "ldpc", "rate": 0.5, "batch_size": 4}, 14 / 12 / (4 * 2)),
        ({"channel": "umi", "streams": 2, "batch_size": 4}, 14 / 12 / 4),
    ],
)
def test_the_noise_at_an_ebno_counts_rate_bits_and_pilots(options, no):
    link = link_of(ebno=True, **options)
    draw = observe(link, 10)
    y, h, s = map(to_numpy, draw.inputs)
    sent, each = to_numpy(draw.sent).astype(int), link.settings.stream_bits
    if link.settings.ofdm:  # a block on each stream
        sent = sent.reshape(len(sent), len(each), -1, each[0]).swapaxes(1, 2)
    labels = np.split(sent.reshape(len(y), -1), np.cumsum(each)[:-1], axis=1)
    sizes = enumerate(each)
    x = np.stack([qam(m)[labels[k] @ 2 ** np.arange(m)[::-1]] for k, m in sizes], axis=1)
    np.testing.assert_allclose(s, np.broadcast_to(no / 10 * np.eye(4), s.shape), rtol=1e-5)
    noise = y - np.einsum("vmk,vk->vm", h, x)
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(no / 10, rel=0.05)


def test_ebno_with_four_streams_on_one_transmitter_is_sionnas():
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    grid = ResourceGrid(14, 48, 30e3, num_streams_per_tx=4, **pilots)
    link = link_of(channel="cdl-a", code="ldpc", rate=0.5, ebno=True)
    assert link.noise(3) == pytest.approx(float(ebnodb2no(3.0, 4, 0.5, grid)))


@pytest.mark.parametrize("channel", ["umi", "cdl-b", "tdl-a"])
def test_a_batch_does_not_depend_on_those_before_it(channel):
    def last_of(*batches):
        with seeded("setup"):
            link = link_of(channel=channel, streams=2, antennas=2, batch_size=3)
        for batch in batches:
            with seeded(batch):
                y = to_numpy(observe(link, 10).inputs[0])
        return y

    np.testing.assert_array_equal(last_of(0, 1), last_of(1))


def test_every_cdl_slot_has_unit_power():
    h = link_of(channel="cdl-b", streams=2, antennas=2, batch_size=3)(0).h
    np.testing.assert_allclose(np.mean(np.abs(h.reshape(3, -1)) ** 2, axis=1), 1, rtol=0.01)


@pytest.mark.parametrize("rate", [0.2, 0.92])
def test_the_documented_ldpc_rates_work(rate):
    link = link_of(code="ldpc", rate=rate)
    assert link.transmitter.code.sizes[0] / link(0).sent.shape[2] == pytest.approx(rate, abs=1e-3)
    draw = observe(link, 0)
    decoded = link.transmitter.code.decoder("eager")(20 * draw.sent - 10)
    np.testing.assert_array_equal(to_numpy(decoded), to_numpy(draw.bits))


@pytest.mark.parametrize(
    "options", [{"rate": 0.25}, {"rate": 0.9, "modulation": ["qpsk", "64qam"], "antennas": 2}]
)
def test_the_codewords_are_those_of_sionnas_encoder(options):
    link = link_of(code="ldpc", batch_size=5, **options)
    draw, order = observe(link, 0), None if link.settings.mixed else 4
    sionnas = LDPC5GEncoder(link.transmitter.code.sizes[0], link(0).sent.shape[2], order)(draw.bits)
    np.testing.assert_array_equal(to_numpy(draw.sent), to_numpy(sionnas))
    assert to_numpy(draw.bits).mean() == pytest.approx(0.5, abs=0.04)


def test_sionnas_decoder_can_be_kept_and_shares_no_counts(tmp_path):
    link = {"batch_size": 6, "folder": tmp_path, "plots": False}
    run("lmmse", [18], **link)
    result = run("lmmse", [18], decoder="sionna", **link)
    built = link_of(code="ldpc", batch_size=6)
    with seeded(1, 18.0, 0, "link"):
        draw = observe(built, 18)
    llr = built.transmitter.to_words(
        mimo.LinearDetector("lmmse", "bit", "app", "qam", 4)(*draw.inputs)
    )
    decided = LDPC5GDecoder(LDPC5GEncoder(864, 1152, 4))(llr)
    errors = (to_numpy(decided) != to_numpy(draw.bits)).sum()
    assert result.curves["lmmse"][18].bit_errors == errors > 0 and not result._reused


def test_the_noise_is_circular_and_normal():
    z = arrays.complex_normal(3, 200000)
    assert stats.kstest(np.abs(z) ** 2 / 3, "expon").pvalue > 0.01
    assert stats.kstest(np.angle(z), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.01
    assert abs(np.mean(z[1:] * z[:-1].conj())) < 0.03 and abs(np.mean(z * abs(z))) < 0.03


def test_correlation_is_kroneckers():
    h = link_of(streams=2, antennas=3, correlation=0.6, batch_size=40000)(0).h
    rows, toeplitz = h.reshape(-1, 6), 0.6 ** abs(np.arange(3) - np.arange(3)[:, None])
    expected = np.kron(toeplitz, toeplitz[:2, :2])
    np.testing.assert_allclose(rows.T @ rows.conj() / len(rows), expected, atol=0.03)


def test_each_stream_has_its_own_modulation():
    link = {"channel": np.diag([0.5, 1.0]), "normalize": False, "code": "none"}
    result = run(None, [12], modulation=["qpsk", "16qam"], batch_size=20000, **link)
    no = 2 / 10**1.2
    d = np.sqrt(1 / (5 * no))
    qam16 = (3 * stats.norm.sf(d) + 2 * stats.norm.sf(3 * d) - stats.norm.sf(5 * d)) / 4
    assert result.receivers == ["mbdf", "lmmse"]
    for curve in result.curves.values():
        assert curve[12].bits == 6 * 20000
        assert_covers(curve[12], (2 * stats.norm.sf(0.5 / np.sqrt(no)) + 4 * qam16) / 6)


@pytest.mark.parametrize(
    ("link", "snr"),
    [
        ({"code": "ldpc", "rate": 0.5, "batch_size": 12}, 9.5),
        ({"code": "conv", "modulation": "qpsk", "batch_size": 8}, 4),
        ({"code": "ldpc", "rate": 0.5, "modulation": ["qpsk", "64qam"] * 2, "batch_size": 8}, 11.5),
        ({"code": "ldpc", "rate": 0.5, "channel": "tdl-c", "batch_size": 4}, 11),
    ],
    ids=["ldpc", "conv", "mixed", "ofdm"],
)
def test_iterating_gains_for_the_detectors_that_take_a_prior(tmp_path, link, snr):
    mode = {"mode": "eager" if backend.TORCH else "graph", "plots": False}
    result = run(["mbdf", "lmmse"], [snr], iterations=3, folder=tmp_path, **link | mode)
    errors = {name: curve[snr].bit_errors for name, curve in result.curves.items()}
    assert list(errors) == ["mbdf, pass 1", "mbdf, pass 2", "mbdf", "lmmse"]
    assert errors["mbdf"] < 0.7 * errors["mbdf, pass 1"] < 0.7 * errors["lmmse"]
    rows = [line.split(",") for line in result.path.with_suffix(".csv").read_text().splitlines()]
    column = rows[0].index("bit_errors")
    assert {row[0]: int(row[column]) for row in rows[1:]} == {
        k: errors[k] for k in result.receivers
    }


def test_mmse_pic_iterates_with_the_feedback_that_suits_it(monkeypatch):
    def errors():
        link = {"rate": 0.5, "batch_size": 60, "mode": "eager" if backend.TORCH else "graph"}
        result = run({"pic": "mmse-pic:num_iter=1"}, [10], iterations=3, **link)
        return result.curves["pic"][10].bit_errors

    chosen, build = errors(), iterating.Loop
    monkeypatch.setattr(iterating, "Loop", lambda *given: build(*given[:3], "extrinsic"))
    assert chosen < 0.8 * errors()


def test_ml_hands_the_decoder_extrinsic_llrs():
    link = link_of(streams=1, antennas=1, modulation="qpsk", batch_size=20)
    detect = runner(detectors.Detector(choices.Choice.parse("ml"), link.settings))
    inputs = [to_numpy(x) for x in observe(link, 0).inputs]
    # The two bits of QPSK are independent, so a prior adds nothing extrinsic.
    np.testing.assert_allclose(
        detect(*inputs, np.full((20, 1, 2), 3.0)), detect(*inputs), atol=1e-4
    )


def test_k_best_gets_its_best_clip_unless_one_is_set():
    fixed = [f"kbest:k=4,llr_clip={clip}" for clip in (1, 2, 4, 20)]
    result = run(["kbest:k=4", *fixed], [10], streams=2, antennas=2, code="none", batch_size=2000)
    information = [result.curves[name][10].information for name in fixed]
    assert information[-1] < 0 < 0.4 < max(information)
    assert result.curves["kbest:k=4"][10].information > max(information) - 0.003
    assert 1 < result.notes["llr_clips"]["kbest:k=4"]["10"] < 5


def test_a_grown_run_names_the_clips_of_its_counts(tmp_path, monkeypatch):
    link = {"streams": 2, "antennas": 2, "code": "none", "batch_size": 500, "plots": False}
    first = run("kbest:k=4", [4], folder=tmp_path, **link).notes["llr_clips"]["kbest:k=4"]
    grown = run("kbest:k=4", [4, 20], folder=tmp_path, **link)
    assert grown._reused and grown.notes["llr_clips"]["kbest:k=4"]["4"] == first["4"] < 3
    monkeypatch.setattr(receivers, "CLIPS", (7.0,))
    edited = run("kbest:k=4", [4, 20], folder=tmp_path, **link)
    assert not edited._reused and edited.notes["llr_clips"]["kbest:k=4"] == {"4": 7, "20": 7}


def test_k_best_runs_at_16_streams_and_in_pieces(monkeypatch):
    options = {"streams": 16, "antennas": 16, "code": "none", "batch_size": 11}
    whole = run("kbest:k=2,llr_clip=3", [20], **options).curves
    monkeypatch.setattr(detectors, "_MAX_KBEST_NUMBERS", 4 * 2 * 16 * 16)
    pieces = run("kbest:k=2,llr_clip=3", [20], **options).curves
    (a,), (b,) = ([curve[20] for curve in curves.values()] for curves in (whole, pieces))
    assert 0 < a.bit_errors == b.bit_errors < 0.3 * a.bits
    assert a.information == pytest.approx(b.information, abs=1e-4)


def test_without_points_the_waterfall_is_found_and_its_probes_are_kept(tmp_path, monkeypatch):
    drawn, draw = [], Link.__call__
    monkeypatch.setattr(Link, "__call__", lambda *x: drawn.append(x[1]) or draw(*x))
    link = {"streams": 2, "antennas": 2, "batch_size": 30, "folder": tmp_path, "plots": False}
    result = run("lmmse", None, **link | {"mode": None})
    rates = [counts.bler for counts in result.curves["lmmse"].values()]
    assert rates[0] >= 0.9 and rates[-1] == 0 and sum(0 < rate < 0.9 for rate in rates) >= 3
    assert len(drawn) == len(set(drawn)) and not report.origin(result)
    drawn.clear()
    assert report.origin(run("lmmse", None, **link | {"mode": None})).startswith("Reprinted")
    assert 1 <= len(drawn) <= 3 < len(rates)  # replays, of ever more sensitive batches
