"""The paper's experiments: their ingredients against closed forms, and each at a tiny size."""

import dataclasses
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import special
from support import bit_information, draw, to_numpy

from sionna_mbdf import cli
from sionna_mbdf.studies import Counts, Result
from sionna_mbdf.studies.experiments import TITLES
from sionna_mbdf.studies.experiments.catalogue import EXPERIMENTS
from sionna_mbdf.studies.experiments.complexity import table_iii
from sionna_mbdf.studies.experiments.contenders import LINEAR
from sionna_mbdf.studies.experiments.exit import gaussian_llrs
from sionna_mbdf.studies.experiments.experiment import Plan
from sionna_mbdf.studies.experiments.known_channel import slope
from sionna_mbdf.studies.experiments.tracking import fading_basis


def tiny(experiment):
    """One point and a few vectors, with few streams where no curve needs more."""
    point = 2 if experiment.name == "complexity" else experiment.quick.points[-1]
    plan = Plan((point,), 24, data_slots=2, pilot_slots=4)
    contenders, four = experiment.contenders, experiment.name in ("branches", "ordering")
    streams = 4 if four else 3 if experiment.name == "diversity" else 2
    if experiment.name == "coded":  # five passes of each take long in eager mode
        names = "Default", "Published, L=4", "Best reading, one PIC branch, a-posteriori"
        contenders = {name: contenders[name] for name in names}
    return dataclasses.replace(experiment, streams=streams, contenders=contenders, quick=plan)


@pytest.mark.parametrize("name", [name for name in EXPERIMENTS if name != "adaptive-qpsk"])
@pytest.mark.slow
def test_each_experiment_runs_and_stores_its_counts(name, tmp_path, monkeypatch, capsys):
    experiment = tiny(EXPERIMENTS[name])
    monkeypatch.setitem(EXPERIMENTS, name, experiment)
    assert cli.main(["reproduce", name, "--output", str(tmp_path), "--quiet", "--no-timing"]) == 0
    (path,) = tmp_path.glob(f"{name}-quick-*.json")
    result, printed = Result.load(path), capsys.readouterr().out
    assert result.complete and result.command.startswith(f"sionna-mbdf reproduce {name}")
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert all(label in printed for label in experiment.contenders)
    for label, curve in result.curves.items():
        if label.startswith("Default"):
            assert all(counts.ber < 0.3 for counts in curve.values())


def test_a_compiled_receiver_undoes_the_interleaving_of_the_coded_link():
    coded = dataclasses.replace(
        EXPERIMENTS["coded"], streams=1, contenders={"SIC": EXPERIMENTS["coded"].contenders["SIC"]}
    )
    link, receivers = coded.setup(Plan((), 4, mode="xla", data_slots=16, pilot_slots=4))
    assert receivers["SIC"](50, link(50, np.random.default_rng(0)))["pass 5"].ber == 0


@pytest.mark.slow
def test_timing_is_stored_with_its_command(tmp_path):
    experiment = tiny(EXPERIMENTS["complexity"])
    result = experiment.run(experiment.quick, folder=tmp_path, progress=False)
    dataclasses.replace(experiment, contenders={"Linear": LINEAR}).time(result, "the command")
    stored = Result.load(result.path)
    assert stored.notes["microseconds_per_vector"]["Linear"]["command"] == "the command"
    assert "µs per vector" in experiment.report(stored)
    assert len(experiment.figure(stored).axes) == 2


def test_experiments_can_go_to_a_cluster():
    assert pickle.loads(pickle.dumps(EXPERIMENTS)) == EXPERIMENTS


def test_list_and_unknown_name(capsys):
    assert cli.main(["reproduce", "--list"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(EXPERIMENTS)
    with pytest.raises(SystemExit, match="2"):
        cli.main(["reproduce", "fig7"])
    assert "'fig7'" in capsys.readouterr().err


def test_help_and_list_load_no_backend():
    script = (
        "import sys; from sionna_mbdf import cli; cli.main(['reproduce', '--list'])\n"
        "assert not {'keras', 'tensorflow', 'torch', 'sionna', 'numba'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert list(TITLES) == list(EXPERIMENTS)


def test_curves_that_run_apart_see_the_same_draws(tmp_path, monkeypatch, capsys):
    experiment = dataclasses.replace(EXPERIMENTS["diversity"], quick=Plan((8,), 200))
    monkeypatch.setitem(EXPERIMENTS, "diversity", experiment)
    found = []
    for folder, skip in (("a", []), ("b", ["--skip", "ml"])):
        flags = ["--only", "ML", "--only", "lin", *skip, "--output", str(tmp_path / folder)]
        assert cli.main(["reproduce", "diversity", "--quiet", *flags]) == 0
        found.append(Result.load(next((tmp_path / folder).glob("*.json"))).curves)
    assert list(found[0]) == ["ML", "Linear"] and found[1] == {"Linear": found[0]["Linear"]}
    with pytest.raises(SystemExit, match="2"):
        cli.main(["reproduce", "diversity", "--only", "EP", "--output", str(tmp_path)])
    assert "ML; Linear; SIC" in capsys.readouterr().err


def test_curves_have_the_branches_that_their_names_say():
    link = draw(20)
    for name, count in (("L=8", 8), ("all 24 orders", 24)):
        layer = EXPERIMENTS["branches"].contenders[f"Best reading, {name}"].layer(4, 2, True)
        orders = to_numpy(layer.ordering(link.h, link.s))
        assert all(len(np.unique(each, axis=0)) == count for each in orders)
    for name in ("Published, L=4", "Best reading, L=4"):
        layer = EXPERIMENTS["exit"].contenders[name].layer(4, 4, False)
        filters = layer.filters(link.h, link.s, np.ones((20, 4, 4)), stage=layer.num_stages)
        assert all(len(np.unique(each, axis=0)) == 4 for each in to_numpy(filters.feedback) != 0)


def test_the_snr_is_the_papers():
    """With one stream of QPSK it is Eb/N0, so the BER has a closed form."""
    experiment = dataclasses.replace(
        EXPERIMENTS["branches"], streams=1, contenders={"Linear": LINEAR}
    )
    low, high = experiment.run(Plan((10,), 40_000), progress=False).curves["Linear"][10].interval()
    assert low < (1 - np.sqrt(10 / 11)) / 2 < high


@pytest.mark.parametrize(("name", "bits_per_symbol"), [("jakes", 4), ("coded", 2)])
def test_packets_have_the_papers_noise(name, bits_per_symbol):
    link = EXPERIMENTS[name].link(Plan((), 200, data_slots=8, pilot_slots=8))
    y = to_numpy(link(-10, np.random.default_rng(0)).inputs[0])
    assert np.mean(np.abs(y) ** 2) == pytest.approx(8 + 80 / bits_per_symbol, rel=0.03)


@pytest.mark.parametrize("doppler", [0, 1e-4, 0.02])
def test_fading_has_the_autocorrelation_of_jakes(doppler):
    basis, time = fading_basis(doppler, 200), np.arange(200)
    expected = special.j0(2 * np.pi * doppler * (time[:, None] - time))
    np.testing.assert_allclose(basis @ basis.T, expected, atol=1e-7)


@pytest.mark.parametrize("information", [0.0, 0.4, 0.99])
def test_priors_carry_the_information_asked_for(information):
    bits = np.arange(100_000) % 2
    llr = gaussian_llrs(bits, information, np.random.default_rng(0))
    assert bit_information(llr, bits) == pytest.approx(information, abs=0.01)


def test_slope_of_a_power_law():
    errors = {0: 100_000, 10: 1000, 20: 10}
    curve = {x: Counts(10**6, 10**6, n, n, 10**6, n, n) for x, n in errors.items()}
    assert slope(curve)[:3] == pytest.approx((0, 10, 2))


def test_table_iii_at_two_antennas():
    found = table_iii(2, 2, branches=1)
    assert found["MB-MMSE-DF"] == (27 + 44, 11 + 20) and found["Linear"] == (42, 38)
    assert found["SIC"] == pytest.approx((16 / 3 + 56, 16 / 3 + 30))
    assert found["RLS estimator"] == (8 + 16 + 8 + 4 + 2, 8 + 16 - 2)
    # A radius of one: the balls of one and two dimensions have the volumes 2 and π.
    expected = 2 + 2 * np.pi + 8, 4 + 3 * np.pi + 8
    assert table_iii(2, 2, noise=0.25)["Sphere decoder"] == pytest.approx(expected)


def test_a_complexity_result_with_counted_operations_opens():
    stored = Result.load(Path(__file__).parent.parent / "data" / "complexity-0.3.0.json")
    assert stored.notes["real_multiplications_and_additions"]["10"]["QRD-M"] == [27231, 25539]
    report = EXPERIMENTS["complexity"].report(stored)
    assert re.search(r"^ML +71\.3 +graph$", report, re.MULTILINE)
    assert len(EXPERIMENTS["complexity"].figure(stored).axes) == 2
