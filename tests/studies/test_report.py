"""Tables, CSV files, figures and the search for a waterfall, on made-up counts."""

import csv
import math

import numpy as np
import pytest
from scipy import stats

from sionna_mbdf.studies import Counts, plot, required_snr, sweep, table, write_csv
from sionna_mbdf.studies.sweeps import report, waterfall

TRIALS = 10**6


def result_of(names, points=(0, 10, 20, 40), trials=TRIALS, **options):
    """Blocks of ten bits fail with one error, a hundred times less often per 10 dB."""

    def receive(x, _):
        n = round(0.308 * trials * 10 ** (-x / 5))
        return Counts(trials, 10 * trials, n, n, trials, n, n, 0.5 * trials, 0.25 * trials)

    receivers = dict.fromkeys(names, receive)
    options = {"max_batches": 1, "progress": False} | options
    return sweep(lambda: (lambda *_: None, receivers), points, **options)


def test_the_table_has_enough_digits_and_marks_what_stopped_short():
    lines = table(result_of(["a"], trials=10**7, min_errors=309), "bler").splitlines()
    assert "3.080e-01  [3.077e-01, 3.083e-01]" in lines[1]
    assert [line.endswith("*") for line in lines[1:5]] == [False, False, True, True]
    assert "short of 309 block errors" in lines[5]
    assert "*" not in table(result_of(["a"], [20], trials=10**7, min_errors=308))
    assert "nan" not in table(result_of(["a"], trials=1), ["ber", "information"])


def test_the_snr_for_a_target_is_interpolated_and_never_extrapolated():
    result = result_of(["a"])
    assert required_snr(result, 0.0308)["a"] == pytest.approx(5)
    assert required_snr(result, 0.00308, "ber")["a"] == pytest.approx(5)
    assert required_snr(result, 1e-5) == required_snr(result, 0.5) == {"a": None}
    said = [report.needed(result.curves["a"], "bler", rate) for rate in (1e-5, 0.5, 1e-9)]
    assert said == ["20 to 40", "< 0", "> 20"]


def curve_of(blocks, errors):
    return {x: Counts(blocks, blocks, n, n, blocks, n, n) for x, n in errors.items()}


def test_only_bounds_that_the_intervals_bear_are_given():
    assert report.needed(curve_of(156, {28: 20, 30: 0}), "bler", 0.01) == "> 28"
    assert report.needed(curve_of(156, {28: 3, 30: 0}), "bler", 0.01) == "too few draws"
    assert report.needed(curve_of(400, {26: 40, 28: 5, 30: 0}), "bler", 0.01).endswith(" to 30")
    assert report.needed(curve_of(156, {28: 20, 30: 1}), "bler", 0.01).endswith(", ?]")


def test_the_interval_of_a_needed_snr_covers_the_truth_and_narrows_with_the_errors():
    rng, widths = np.random.default_rng(0), {}
    for blocks in (4000, 64000):
        found = [
            report.bounds(
                curve_of(blocks, {x: rng.binomial(blocks, 10 ** (-x / 2)) for x in (2, 3.5, 5)}),
                "bler",
                0.01,
            )
            for _ in range(40)
        ]
        assert sum(low < 4 < high for low, high in found) >= 38
        widths[blocks] = np.mean(np.diff(found))
    assert widths[64000] < 0.2 and 3 < widths[4000] / widths[64000] < 5


def test_a_point_without_errors_does_not_break_the_curve():
    curve = curve_of(100, {0: 50, 1: 0, 2: 3})
    receivers = {"a": lambda x, _: curve[x]}
    result = sweep(lambda: (lambda *_: 0, receivers), curve, max_batches=1, progress=False)
    assert plot(result, "bler").containers[0].lines[0].get_xydata().tolist() == [
        [0, 0.5],
        [2, 0.03],
    ]


def test_the_csv_has_rates_intervals_and_counts_and_no_formula(tmp_path):
    names = ["=1+1", "@x", 'β, "one"']
    write_csv(result_of(names, [20, 10]), tmp_path / "a.csv")
    with open(tmp_path / "a.csv", newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row.pop("detector") for row in rows][::2] == ["'=1+1", "'@x", 'β, "one"']
    row = {key: float(value) for key, value in rows[1].items()}
    raw = [row[key] for key in ("snr_db", "bit_errors", "bits", "block_errors", "blocks")]
    assert raw == [20, 31, 10 * TRIALS, 31, TRIALS]
    assert (row["ber"], row["bler"], row["short_of_min_errors"]) == (3.1e-6, 3.1e-5, 1)
    exact = stats.binomtest(31, TRIALS).proportion_ci()
    assert (row["bler_low"], row["bler_high"]) == pytest.approx(tuple(exact), rel=1e-4)
    assert row["ber_low"] < row["ber"] < row["ber_high"] < row["bler_low"]


def test_only_counted_errors_are_drawn_and_no_axis_passes_one():
    ax = plot(result_of(["a"]), "bler")
    assert not ax.texts and ax.containers[0].lines[0].get_xdata().tolist() == [0, 10, 20]
    assert ax.get_xlim()[1] >= 40 and ax.get_legend().get_title().get_text().startswith("Points")
    assert plot(result_of(["a"], [-2.5, 0, 25], trials=10**5), "bler").get_ylim()[1] == 1
    (empty,) = plot(result_of(["a"], [40]), "ber").get_legend().get_texts()
    assert empty.get_text() == "a (no errors)"


@pytest.mark.parametrize(
    ("rates", "floor"),
    [
        ({0: 0.9, 10: 0.05, 20: 0.02, 30: 0.018}, 0.018),
        ({50: 1.0, 60: 1.0}, 1.0),
        ({0: 1.0, 6: 0.95}, None),  # the waterfall has not begun
        ({10: 0.1, 20: 0.01, 30: 0.001}, None),  # a diversity order of one
        ({10: 0.1, 12: 0.09}, None),  # too short to tell
        ({10: 0.0002, 30: 0.0002}, None),  # too few errors
    ],
)
def test_the_summary_names_an_error_floor(rates, floor):
    def receive(x, _):
        n = round(10**4 * rates[x])
        return Counts(10**4, 10**5, n, n, 10**4, n, n)

    result = sweep(lambda: (lambda *_: None, {"a": receive}), rates, max_batches=1, progress=False)
    said = report.summary(result, [("bler", 0.1)], ["a"], {}).splitlines()[2:]
    assert said == ([f"a has an error floor, at a BLER of about {floor:g}."] if floor else [])


def test_no_points_are_added_along_a_floor():
    grid = [4.0 * i for i in range(12)]
    assert waterfall.deeper(grid, lambda x: 10 ** (-x / 10), 1e-6)
    assert not waterfall.deeper(grid, lambda x: 10 ** (-x / 10) + 1e-3, 1e-6)


def test_a_figure_without_errors_keeps_its_axes():
    ax = plot(result_of(["a"], [40]), "bler")
    ax.figure.draw_without_rendering()
    assert ax.get_position().width > 0.8 and ax.get_ylim()[0] > 0


def looks(names, **options):
    ax = plot(result_of(names), **options)
    lines = {c.get_label(): c.lines[0] for c in ax.containers}
    return {label: (line.get_color(), line.get_marker()) for label, line in lines.items()}


def test_a_detector_looks_the_same_in_every_figure():
    every = looks(["MBDF", "LMMSE", "mine", "K-Best, k=16", "EP"])
    assert looks(["mine", "EP"]).items() <= every.items()
    many = [f"variant {i}" for i in range(30)]
    assert len(set(looks(many).values())) == 30
    assert looks(many, curves=many[20:]).items() <= looks(many).items()


def test_the_legend_is_complete_and_covers_no_data(tmp_path):
    names = ["_hidden", "costs $5 or $x^", "kbest"]
    result = result_of(names, receiver_settings={"kbest": {"label": "K-Best, k=64"}})
    ax = plot(result, path=tmp_path / "a.pdf")
    ax.figure.draw_without_rendering()
    texts = [text.get_text() for text in ax.get_legend().get_texts()]
    assert len(texts) == 3 and "K-Best, k=64" in texts
    box = ax.get_legend().get_window_extent()
    assert not box.overlaps(ax.get_window_extent()) and box.y0 >= 0


@pytest.mark.parametrize(("middle", "width"), [(17.3, 0.3), (-21, 1), (48, 0.15), (5, 4)])
def test_a_waterfall_gets_points_wherever_and_however_steep_it_is(middle, width):
    def rate(x):
        return 1 / (1 + math.exp(min((x - middle) / width, 50)))

    points = waterfall.points(rate, 12, 0.9, 0.01)
    first, *inside, last = map(rate, points)
    assert first >= 0.9 and last <= 0.01 and all(0.01 < x < 0.9 for x in inside)
    assert 3 <= len(inside) <= 8 and len(set(np.diff(points))) == 1


@pytest.mark.parametrize("width", [0.1, 0.4, 3])
def test_points_go_on_past_what_one_batch_can_show(width):
    def rate(x):
        return 1 / (1 + math.exp(min((x - 15) / width, 50)))

    def probe(x):
        return round(rate(x) * 200) / 200

    grid = waterfall.points(probe, 12, 0.9, 0.01)
    rates = [rate(x) for x in sorted({*grid, *waterfall.deeper(grid, probe, 1e-5)})]
    assert max(x for x in rates if x < 1e-5) > 1e-5 / 13 and len(rates) < 30
    assert not waterfall.deeper(grid, probe, 0.5)


def test_a_floor_or_a_detector_that_never_works_ends_the_search():
    assert 16 <= max(waterfall.points(lambda x: 0.05 + 10 ** (-x / 5), 12, 0.9, 0.01)) <= 24
    assert 2 <= len(waterfall.points(lambda x: 1.0, 12, 0.9, 0.01)) <= 8
    assert len(waterfall.points(lambda x: 0.0, 12, 0.9, 0.01)) == 1
