"""Stored counts: runs that grow, runs side by side, and what must never be reused."""

import collections
import json
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from sionna.phy import config
from support import to_numpy

import sionna_mbdf
from sionna_mbdf.mbdf import blend
from sionna_mbdf.studies import Result, count, load_detector, sweep
from sionna_mbdf.studies.sweeps import files, versions

THRESHOLDS = {"good": 0.0, "poor": 0.6, "bad": 1.2}


def run(folder, names=("good", "poor"), points=(0, 6), during=None, **options):
    """The result, and the (receiver, x) of every batch that was computed."""
    calls = []

    def link(x, rng):
        bits = rng.integers(2, size=(40, 4))
        return bits, 2 * bits - 1 + rng.normal(size=bits.shape) * 10 ** (-x / 20)

    def receiver(name):
        def receive(x, draw):
            calls.append((name, x))
            if during:
                during(len(calls))
            return count(draw[0], draw[1] > THRESHOLDS[name])

        return receive

    receivers = {name: receiver(name) for name in names}
    options = {"min_errors": 20, "max_batches": 8, "progress": False, "command": ""} | options
    return sweep(lambda: (link, receivers), points, folder=folder, **options), calls


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"max_batches": 2}, {}),
        ({}, {"min_errors": 60, "max_batches": 12}),
        ({}, {"min_errors": None}),
        ({}, {"points": [0, 3, 6.0]}),
        ({}, {"names": ["bad", "good", "poor"]}),
        ({"names": ["poor"]}, {}),
    ],
)
def test_a_grown_run_computes_only_what_is_new_and_equals_a_fresh_one(
    tmp_path, before, after, together
):
    _, old = run(tmp_path, together=together, **before)
    grown, new = run(tmp_path, together=together, **after)
    fresh, whole = run(None, together=together, **after)
    assert grown.curves == fresh.curves
    replayed = collections.Counter(old + new) - collections.Counter(whole)
    assert sorted(name for name, _ in replayed.elements()) == sorted({name for name, _ in old})
    assert len(old + new) == len(whole) + replayed.total() and len(new) > replayed.total()


@pytest.mark.parametrize("change", [{"min_errors": 5}, {"max_batches": 2}, {"names": ["poor"]}])
def test_a_smaller_run_takes_no_batches_that_it_would_not_have_run(tmp_path, change):
    larger, _ = run(tmp_path)
    smaller = run(tmp_path, **change)[0].curves
    assert smaller == run(None, **change)[0].curves
    assert smaller["poor"] != larger.curves["poor"]


def test_a_run_that_has_exactly_its_errors_takes_no_further_batch(tmp_path):
    one = {"names": ["poor"], "points": [0]}
    two_batches = run(None, min_errors=None, max_batches=2, **one)[0].curves
    run(tmp_path, min_errors=None, max_batches=3, **one)
    enough = two_batches["poor"][0].block_errors
    assert run(tmp_path, min_errors=enough, **one)[0].curves == two_batches


def test_a_receivers_settings_renew_only_its_own_counts(tmp_path):
    run(tmp_path, receiver_settings={"poor": 1})
    _, calls = run(tmp_path, receiver_settings={"poor": 2})
    whole = run(None)[1]
    assert [name for name, _ in calls] == ["good"] + [name for name, _ in whole if name == "poor"]


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize("before", [{}, {"max_batches": 2}, {"points": [6, 9]}])
@pytest.mark.parametrize("threshold", [0.1, 1.5])
def test_an_edited_receiver_gets_new_counts(tmp_path, monkeypatch, before, threshold, together):
    run(tmp_path, together=together, **before)
    monkeypatch.setitem(THRESHOLDS, "poor", threshold)
    edited, _ = run(tmp_path, together=together)
    assert edited.curves == run(None, together=together)[0].curves
    assert Result.load(edited.path) == edited


def test_replaced_counts_are_named_and_kept_and_the_others_reused(tmp_path, monkeypatch, capsys):
    first, _ = run(tmp_path, together=False)
    first.notes["speed"] = 7
    first.save()
    monkeypatch.setitem(THRESHOLDS, "poor", 0.3)
    edited, calls = run(tmp_path, together=False, progress=True)
    assert "Started poor afresh" in capsys.readouterr().err and not edited.notes
    assert [name for name, _ in calls].count("good") == 1
    assert Result.load(*tmp_path.glob("replaced/*.json")) == first


def test_a_finished_sweep_costs_one_batch_for_each_receiver(tmp_path):
    first, _ = run(tmp_path, points=range(8))
    again, calls = run(tmp_path, points=range(8))
    assert again == first and sorted(name for name, _ in calls) == ["good", "poor"]


def rare_errors(folder, fails=0.1, noise=1.0, scale=1.0, soft=False):
    """One batch in ten has an error, and the first has none. The signs of the LLRs are fixed."""

    def link(x, rng):
        return noise * rng.random()

    def receive(x, draw):
        llr = [[scale * (1.0 if draw < fails else -1.0)]]
        return count([[0]], llr=llr) if soft else count([[0]], [[int(draw < fails)]])

    return sweep(lambda: (link, {"r": receive}), [0], folder=folder, progress=False).curves


@pytest.mark.parametrize("edit", [{"fails": 0.0}, {"noise": 1e6}, {"scale": 1.001, "soft": True}])
def test_an_edit_shows_in_rare_errors_in_the_link_and_in_llrs_alone(tmp_path, edit):
    before = rare_errors(tmp_path, soft="soft" in edit)
    assert rare_errors(tmp_path, **edit) == rare_errors(None, **edit) != before


def test_rounding_is_no_edit(tmp_path):
    assert rare_errors(tmp_path, soft=True) == rare_errors(tmp_path, soft=True, scale=1 + 1e-9)


def test_a_run_of_other_code_in_the_same_file_is_not_taken_over(tmp_path, monkeypatch):
    def overtaken(calls):
        if calls == 1:
            with monkeypatch.context() as edit:
                edit.setitem(THRESHOLDS, "poor", 0.1)
                run(tmp_path)

    assert run(tmp_path, during=overtaken)[0].curves == run(None)[0].curves


@pytest.mark.parametrize(
    "change", [{"seed": 2}, {"settings": {"a": 1}}, {"common_draws": True}, {"x_label": "Eb/N0"}]
)
def test_other_draws_are_not_reused(tmp_path, change):
    run(tmp_path)
    assert run(tmp_path, **change)[1] == run(None, **change)[1]


@pytest.mark.parametrize(
    "key", ["sionna-mbdf", "code", "sionna", "backend", "framework", "keras", "numpy", "device"]
)
def test_counts_of_other_versions_are_neither_reused_nor_added_to(tmp_path, monkeypatch, key):
    first, calls = run(tmp_path, max_batches=2)
    found = versions.current()
    key = found["backend"] if key == "framework" else key
    assert key in found
    monkeypatch.setattr(versions, "current", lambda: found | {key: "other"})
    again, repeated = run(tmp_path, max_batches=2)
    assert repeated == calls and again.path != first.path
    again.path.unlink()
    assert run(tmp_path)[1] == run(None)[1]


def test_counts_of_another_precision_are_not_reused(tmp_path, monkeypatch):
    _, calls = run(tmp_path)
    monkeypatch.setattr(config, "precision", "double")
    assert run(tmp_path)[1] == calls


def test_the_code_is_known_by_every_source_file(tmp_path):
    assert versions.current()["code"] == files.source_digest(Path(sionna_mbdf.__file__).parent)
    (tmp_path / "core").mkdir()
    digests = []
    for text in (b"a = 1\n", b"a = 1\r\n", b"a = 2\n"):
        (tmp_path / "core" / "paths.py").write_bytes(text)
        digests.append(files.source_digest(tmp_path))
    assert digests[0] == digests[1] != digests[2]
    (tmp_path / "core" / blend.WEIGHTS_FILE.name).write_text("1.0")  # as after a refit
    assert files.source_digest(tmp_path) != digests[2]


def test_a_sweep_says_when_it_only_reprints(tmp_path, capsys):
    for options, said in [({}, ""), ({}, "Reprinted"), ({"points": [0, 1]}, "Reused")]:
        run(tmp_path, progress=True, **options)
        err = capsys.readouterr().err
        assert [w for w in ("Reprinted", "Reused") if w in err] == [said] * bool(said)


def test_a_slower_run_does_not_replace_a_finished_file(tmp_path):
    finished = []

    def overtaken(calls):
        if calls == 1:
            finished.append(run(tmp_path)[0])
            finished[0].notes["speed"] = 7
            finished[0].save()
        assert calls <= 4  # one batch and one replay for each receiver

    slower, _ = run(tmp_path, during=overtaken)
    assert Result.load(slower.path) == slower == finished[0]


def test_saving_an_older_state_keeps_the_newer_counts(tmp_path):
    def stop(calls):
        if calls == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, during=stop)
    partial = Result.load(*tmp_path.glob("*.json"))
    finished, _ = run(tmp_path)
    partial.save()
    assert Result.load(finished.path) == finished


def test_a_save_waits_for_the_lock_of_another_process_until_that_is_killed(tmp_path):
    result, _ = run(tmp_path, max_batches=1)
    lock = result.path.with_name(f".{result.path.name}.lock")
    code = "import filelock, sys\nwith filelock.FileLock(sys.argv[1]): input('held\\n')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    result.notes["saved"] = True
    saving = threading.Thread(target=result.save)
    with subprocess.Popen([sys.executable, "-c", code, lock], **pipes) as holder:
        assert holder.stdout.readline().strip() == b"held"
        saving.start()
        saving.join(0.3)
        assert saving.is_alive() and not Result.load(result.path).notes
        holder.kill()
    saving.join()
    assert Result.load(result.path).notes == {"saved": True}


def test_a_damaged_neighbour_does_no_harm(tmp_path):
    first, _ = run(tmp_path, max_batches=1)
    first.path.write_text("{")
    assert run(tmp_path)[0].curves == run(None)[0].curves


@pytest.mark.parametrize(
    ("release", "expected"),
    [
        ("0.1.0", {"mbdf": [373, 107], "kbest:k=8": [385, 108]}),
        ("0.2.0-iterating", {"mbdf, pass 1": [1228, 146], "mbdf": [1214, 0]}),
        ("0.2.0-ofdm", {"lmmse": [843, 159]}),
        ("0.3.0", {"lmmse": [305, 216], "kbest:k=4": [311, 169]}),
    ],
)
def test_a_result_of_an_earlier_release_opens_whole(tmp_path, release, expected):
    path = Path(__file__).parents[1] / "data" / f"compare-{release}.json"
    result = Result.load(path)
    errors = {name: [c.bit_errors for c in result.curves[name].values()] for name in expected}
    assert errors == expected and result.complete
    result.save(tmp_path / "again.json")
    assert Result.load(tmp_path / "again.json") == result
    old, new = (json.loads(p.read_text()) for p in (path, tmp_path / "again.json"))
    assert (old.pop("format_version"), new.pop("format_version")) == (1 + (release == "0.3.0"), 3)

    def within(before, after):
        if isinstance(before, dict):
            return all(within(value, after[key]) for key, value in before.items())
        if isinstance(before, list):
            return all(within(*pair) for pair in zip(before, after, strict=True))
        return before == after

    assert within(old, new)


def test_counts_without_a_stored_batch_are_not_reused(tmp_path):
    first, calls = run(tmp_path)
    content = json.loads(first.path.read_text()) | {"format_version": 2}
    for row in content["counts"]:
        del row["witness"], row["run"]
    first.path.write_text(json.dumps(content))
    assert run(tmp_path) == (first, calls)


def test_the_weights_that_release_0_3_trained_open_whole():
    detector = load_detector(Path(__file__).parents[1] / "data" / "train-mbdf-0.3.0.json")
    found = [*detector.beta, detector.noise_scale, detector.llr_scale]
    found = [float(to_numpy(x)) for x in found]
    assert found == pytest.approx([0.979841, 0.980214, 2.762344, 1.444261])
