"""The sweep mechanism, on a BPSK link whose error rate is known."""

import errno
import json
import os
import signal

import numpy as np
import pytest
from scipy import stats
from sionna.phy.channel import AWGN
from sionna.phy.fec.interleaving import RandomInterleaver
from support import tensor, to_numpy

from sionna_mbdf.studies import Result, count, plot, sweep, table


def setup():
    awgn, interleaver = AWGN(), RandomInterleaver()

    def link(snr_db, rng):
        bits = to_numpy(interleaver(tensor(rng.integers(2, size=(50, 8)))))
        no = 10 ** (-snr_db / 10)
        return bits, 4 * to_numpy(awgn(tensor(2 * bits - 1 + 0j), no)).real / no

    def halves(_, draw):
        bits, llr = draw
        return {"a": count(bits[:, :4], llr[:, :4] > 0), "b": count(bits[:, 4:], llr[:, 4:] > 0)}

    return link, {
        "exact": lambda _, draw: count(draw[0], llr=draw[1]),
        "biased": lambda _, draw: count(draw[0], draw[1] > 5),
        "halves": halves,
    }


def run(setup=setup, points=(0, 4), **options):
    options = {"min_errors": 30, "max_batches": 40, "progress": False, "command": "test"} | options
    return sweep(setup, points, **options)


def stopping_after(batches, stop, calls=None):
    """`setup`, but with `stop()` called in place of a later batch."""
    calls = [] if calls is None else calls

    def wrapped():
        link, receivers = setup()

        def counted(x, rng):
            if len(calls) == batches:
                stop()
            calls.append(x)
            return link(x, rng)

        return counted, receivers

    return wrapped


def test_error_rate_matches_the_closed_form():
    for snr_db, counts in run(min_errors=None).curves["exact"].items():
        low, high = counts.interval("ber", 0.999)
        assert counts.trials == 40 * 50
        assert low < stats.norm.sf(np.sqrt(2 * 10 ** (snr_db / 10))) < high < 2 * low


def test_receivers_see_the_same_draws_until_the_last_has_its_errors():
    result = run()
    curves = result.curves
    assert result.complete
    for x in result.points:
        a, b, exact = (curves[name][x] for name in ("halves, a", "halves, b", "exact"))
        assert a.bit_errors + b.bit_errors == exact.bit_errors
        assert curves["biased"][x].trials == exact.trials
        assert min(a.block_errors, b.block_errors) >= 30
    shorter = run(points=[4], max_batches=curves["exact"][4].trials // 50 - 1).curves
    assert min(curve[4].block_errors for curve in shorter.values()) < 30


def test_a_receiver_that_stops_alone_has_seen_the_first_batches():
    curves = run(points=[4], together=False).curves
    early = curves["biased"][4]
    assert early.trials < curves["halves, a"][4].trials
    assert run(min_errors=None, max_batches=early.trials // 50).curves["biased"][4] == early


def test_draws_depend_on_seed_point_and_batch():
    def draws(**options):
        seen = []

        def link(x, rng):
            seen.append((rng.random(), complex(to_numpy(AWGN()(tensor([0j]), 1.0))[0])))

        receivers = {"r": lambda *_: count([[0]], [[0]])}
        run(lambda: (link, receivers), max_batches=2, **options)
        return seen

    first = draws()
    assert len({x for pair in first + draws(seed=2) for x in pair}) == 16
    assert draws(points=[4.0]) == first[2:]
    common = draws(common_draws=True)
    assert common[:2] == common[2:]


@pytest.mark.parametrize("together", [True, False])
def test_resume_after_ctrl_c_loses_nothing_and_replays_one_batch_each(tmp_path, together):
    whole, rest = [], []
    expected = run(stopping_after(None, None, whole), together=together)
    ctrl_c = stopping_after(5, lambda: signal.default_int_handler(signal.SIGINT, None))
    with pytest.raises(KeyboardInterrupt):
        run(ctrl_c, folder=tmp_path, together=together)
    (path,) = tmp_path.glob("*.json")
    assert not Result.load(path).complete
    assert run(stopping_after(None, None, rest), folder=tmp_path, together=together) == expected
    assert rest[3:] == whole[5:] and set(rest[:3]) <= set(whole[:5])
    assert Result.load(path) == expected


def test_a_failed_write_leaves_the_previous_file(tmp_path, monkeypatch):
    result = run(folder=tmp_path)
    before = result.path.read_bytes()

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    result.notes["more"] = 1
    with pytest.raises(OSError, match=f"cannot write .*{result.path.name}: No space") as caught:
        result.save()
    assert caught.value.errno == errno.ENOSPC
    assert [p.read_bytes() for p in tmp_path.iterdir() if p.suffix != ".lock"] == [before]


def test_other_settings_get_other_files(tmp_path):
    first = run(folder=tmp_path, max_batches=1)
    before = first.path.read_bytes()
    changes = [{"seed": 2}, {"settings": {"n": np.int64(8)}}, {"points": [0]}, {"min_errors": 5}]
    for change in changes:
        other = run(folder=tmp_path, max_batches=1, **change)
    assert len(list(tmp_path.glob("*.json"))) == 5
    assert first.path.read_bytes() == before
    other.save(first.path)
    with pytest.raises(ValueError, match="differs in its rule"):
        run(folder=tmp_path, max_batches=1)
    assert Result.load(first.path) == other


def test_the_file_says_how_it_was_made(tmp_path):
    result = run(folder=tmp_path, settings={"code": None}, seed=7)
    content = json.loads(result.path.read_text())
    assert (content["format_version"], content["command"], content["seed"]) == (3, "test", 7)
    assert content["settings"] == {"code": None}
    assert {"sionna", "sionna-mbdf", "keras", "backend"} <= set(content["versions"])
    stored = content["counts"][0]["counters"][""]
    assert stored["bit_errors"] == result.curves["exact"][0].bit_errors


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_by_a_windows_editor_loads(tmp_path, encoding):
    result = run(folder=tmp_path, max_batches=1)
    result.path.write_text(result.path.read_text(), encoding, newline="\r\n")
    assert Result.load(result.path) == result


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "damaged or is not a JSON"),
        (lambda text: "", "damaged or is not a JSON"),
        (lambda text: "[1, 2]", "not a sionna-mbdf sweep file"),
        (lambda text: text.replace('"format_version": 3', '"format_version": 4'), "version 4"),
        (lambda text: text.replace('"batch": 0', '"batch": 1'), "batch must"),
        (lambda text: text.replace('"seed"', '"sead"'), "'seed' is missing"),
        (lambda text: text.replace('"bit_errors": ', '"bit_errors": 9999'), "bit_errors must"),
        (lambda text: text.replace('"trials": 50', '"trials": "50"'), "trials must"),
        (lambda text: text.replace('"x": 4', '"x": 0'), "repeated"),
    ],
)
def test_a_damaged_file_is_refused_in_one_line_and_kept(tmp_path, damage, message):
    path = run(folder=tmp_path, max_batches=1).path
    path.write_text(text := damage(path.read_text()))
    with pytest.raises(ValueError, match=message) as caught:
        run(folder=tmp_path, max_batches=1)
    assert str(path) in str(caught.value) and "\n" not in str(caught.value)
    assert path.read_text() == text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": []}, "points must"),
        ({"points": [1, 1.0]}, "distinct"),
        ({"points": [float("nan")]}, "points must"),
        ({"max_batches": 0}, "max_batches must"),
        ({"target": 1e-3}, "target must be a dict"),
        ({"target": {"fer": 1e-3}}, "each key of target"),
        ({"target": {"bler": 0}}, "target bler"),
        ({"max_seconds": 0}, "max_seconds must"),
        ({"name": "a/b"}, "name must"),
        ({"settings": {"f": print}}, "settings must"),
        ({"setup": lambda: None}, "setup must return"),
        ({"setup": lambda: (lambda *_: 0, {"r": lambda *_: 0.1})}, "receiver 'r' must return"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(**options)


def test_table_and_plot_show_the_counts(tmp_path):
    result = run(points=[4, 0, 30], max_batches=3)
    counts = result.curves["exact"]
    text = table(result, ["ber", "information"], curves=["exact"])
    assert f"{counts[4].bit_errors}/{counts[4].bits}" in text.splitlines()[1]
    assert f"{counts[0].information:.4f}" in text.splitlines()[2]
    ax = plot(result, "bler", path=tmp_path / "plot.png")
    shown = np.asarray(ax.containers[0].lines[0].get_ydata(), float)
    np.testing.assert_array_equal(shown, [counts[0].bler, counts[4].bler])
    assert [t.get_text() for t in ax.get_legend().get_texts()] == list(result.curves)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
