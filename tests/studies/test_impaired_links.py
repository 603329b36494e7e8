"""Powers, interferers, an MCS for each user and the user's own channel models in `compare`."""

import csv
import itertools

import numpy as np
import pytest
from command_support import compare
from scipy import stats
from sionna.phy import channel, nr
from support import gaussian, to_numpy

from sionna_mbdf import backend, studies
from sionna_mbdf.studies.links.link import Link
from sionna_mbdf.studies.links.options import for_comparing
from sionna_mbdf.studies.sweeps.batches import seeded

QUICK = {"mode": "eager", "timing": False, "progress": False, "max_batches": 1}
SISO = {"streams": 1, "antennas": 1, "modulation": "qpsk", "code": "none"}


def batch_of(x=10, seed=0, **options):
    with seeded(seed):
        return Link(for_comparing(options))(x)


def covers(counts, expected):
    low, high = counts.interval("ber", 0.999)
    return low < expected < high and high - low < 0.5 * expected


def test_each_user_has_the_closed_form_error_rate_of_its_power():
    link = SISO | {"streams": 2, "antennas": 2, "channel": "tdl-c", "prbs": 1, "batch_size": 1500}
    curves = studies.compare("zf", [10], powers=[0, 6], **link | QUICK).curves
    for user, gain in (1, 1), (2, 10**0.6):
        snr = gain * 10 / 2
        assert covers(curves[f"zf, user {user}"][10], (1 - np.sqrt(snr / (2 + snr))) / 2)
    assert curves["zf"][10].bit_errors == sum(
        curves[f"zf, user {k}"][10].bit_errors for k in (1, 2)
    )


@pytest.mark.parametrize("name", ["rayleigh", "tdl-a"])
@pytest.mark.parametrize("interferers", [1, 3])
def test_each_interferer_has_its_power_and_a_channel_of_its_own(name, interferers):
    link = {"channel": name, "streams": 2, "antennas": 6, "powers": -100, "batch_size": 200}
    batch = batch_of(interferers=interferers, inr=30, **link)
    assert np.mean(abs(batch.y) ** 2) / batch.no == pytest.approx(1 + 1000 * interferers, rel=0.12)
    if name == "tdl-a":  # one direction for each, which is not that of a user
        y, h = batch.y[:, :, 0], batch.h[:, 0, 0] * 1e5
        powers, directions = np.linalg.eigh(y.swapaxes(1, 2) @ y.conj() / 14)
        assert np.median(np.sum(powers > 30 * batch.no, axis=1)) == interferers
        overlap = abs(np.sum(directions[..., -1].conj() * h[..., 0], 1)) ** 2
        assert np.mean(overlap) == pytest.approx(1, rel=0.3)


def test_the_inr_does_not_depend_on_a_channels_path_loss():
    h = 1e-3 * gaussian(np.random.default_rng(0), 500, 3, 2)
    batch = batch_of(0, channel=h, normalize=False, interferers=1, inr=20, batch_size=40)
    assert np.mean(abs(batch.y) ** 2) / batch.no == pytest.approx(101, rel=0.1)


@pytest.mark.parametrize("indices", [(5, 20), (10, 16)])
def test_users_with_their_own_mcs_send_what_sionnas_transmitters_send(indices):
    batch = batch_of(150, channel="tdl-a", mcs=indices, prbs=2, batch_size=2)
    expected = 0
    for k, (index, port) in enumerate(zip(indices, (0, 2), strict=True)):
        user = nr.PUSCHConfig(n_rnti=k + 1)
        user.carrier.subcarrier_spacing, user.carrier.n_size_grid, user.tb.mcs_index = 30, 2, index
        user.dmrs.additional_position, user.dmrs.dmrs_port_set = 1, [port]
        bits = batch.bits[:, k : k + 1, : int(user.tb_size)]
        x = to_numpy(nr.PUSCHTransmitter(user, return_bits=False)(bits))[:, 0, 0]
        expected += batch.h[..., k] * x[..., None]
    np.testing.assert_allclose(batch.y, expected, atol=1e-4)


def test_bler_by_user_and_goodput_follow_from_the_blocks(tmp_path, capsys):
    flags = "--channel tdl-a --mcs 4 24 --antennas 2 --prbs 2 --batch-size 6 --snr 12 60 --table"
    result = compare(tmp_path, f"{flags} --detectors mbdf --iterations 2")
    with result.path.with_suffix(".csv").open(newline="") as file:
        noisy, clean = csv.DictReader(file)
    # TS 38.214 gives 168 and 1,320 bits here. The slot has 24 subcarriers for 0.5 ms.
    sizes, hertz_seconds = np.array([168, 1320]), 24 * 30e3 * 0.5e-3
    assert int(clean["bits"]) == 6 * sizes.sum() and float(clean["bler"]) == 0
    assert float(clean["goodput"]) == pytest.approx(sizes.sum() / hertz_seconds)
    blers = np.array([float(noisy[f"bler_user_{k}"]) for k in (1, 2)])
    assert blers[0] < 0.5 < blers[1] and float(noisy["bler"]) == pytest.approx(blers.mean())
    share = float(noisy["goodput"]) / float(clean["goodput"])
    assert share == pytest.approx(sizes @ (1 - blers) / sizes.sum())
    out = capsys.readouterr().out
    assert "mbdf, user 2" in out and f"{float(clean['goodput']):.3f}" in out


def test_a_sionna_channel_model_has_the_closed_form_error_rate():
    model = channel.RayleighBlockFading(1, 1, 1, 1)
    result = studies.compare("zf", [10], channel=model, prbs=1, batch_size=3000, **SISO | QUICK)
    assert covers(result.curves["zf"][10], (1 - np.sqrt(10 / 12)) / 2)
    assert "scaled" not in result.notes["channels"]


def dataset(gains, delays, forever=False):
    def generate():
        for a, tau in (itertools.cycle if forever else iter)(zip(gains, delays, strict=True)):
            yield backend.convert(a, "complex64"), backend.convert(tau, "float32")

    return channel.CIRDataset(generate, 2, *gains.shape[1:])


@pytest.mark.parametrize("each_antenna", [False, True])
def test_a_dataset_is_scaled_and_its_draws_repeat(each_antenna):
    rng = np.random.default_rng(0)
    gains = 1e-5 * gaussian(rng, 5, 1, 3, 2, 1, 4, 1)
    delays = 1e-6 * rng.random(gains.shape[:6] if each_antenna else (5, 1, 2, 4))
    model = dataset(gains, delays)
    first, again = (batch_of(channel=model, prbs=1, batch_size=40).h for _ in range(2))
    np.testing.assert_array_equal(first, again)
    frequencies = 30e3 * (np.arange(12) - 6)
    taus = delays if each_antenna else delays[:, :, None, :, None]
    responses = np.sum(gains * np.exp(-2j * np.pi * taus[..., None] * frequencies), axis=5)
    responses = responses[:, 0, :, :, 0].transpose(0, 3, 1, 2) / np.sqrt(
        4 * np.mean(abs(gains) ** 2)
    )
    distances = abs(first[:, None, 13] - responses).max(axis=(2, 3, 4))
    assert distances.min(axis=1).max() < 1e-3 and len(set(distances.argmin(axis=1))) == 5


def test_an_endless_dataset_keeps_its_path_loss_on_request():
    model = dataset(np.full((1, 1, 1, 1, 1, 1, 14), 1e-3), np.zeros((1, 1, 1, 1)), forever=True)
    result = studies.compare("zf", [66], channel=model, normalize=False, **SISO | QUICK)
    assert covers(result.curves["zf"][66], stats.norm.sf(10**0.3))


def test_a_model_in_a_file_serves_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = "from sionna.phy.channel import RayleighBlockFading as R\n"
    (tmp_path / "room.py").write_text(f"{text}model = R(1, 4, 2, 1)\ndef make(): return model")
    flags = "--mcs 14 --prbs 1 --batch-size 8 --snr -10 30 --csi learned --detectors mbdf"
    ready = compare(tmp_path, f"--channel room.py:model {flags}")
    assert [counts.bler for counts in ready.curves["mbdf"].values()] == [1, 0]
    assert "4 antennas and 2 streams" in capsys.readouterr().out
    assert compare(tmp_path, f"--channel room.py:make {flags}").curves == ready.curves


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channel": channel.RayleighBlockFading(2, 4, 2, 1)}, "for one receiver"),
        ({"channel": channel.RayleighBlockFading(1, 4, 2, 1), "streams": 3}, "streams must be 2"),
        ({"channel": channel.RayleighBlockFading(1, 4, 2, 1), "speed": 3}, "speed is only for"),
        ({"powers": [0, 3], "streams": 4}, "one for each of the 4 streams"),
        ({"powers": [0, np.nan]}, "each of powers"),
        ({"inr": 15}, "needs interferers"),
        ({"interferers": -1}, "interferers must"),
        ({"channel": "tdl-a", "mcs": [14, 40]}, "mcs must"),
        ({"channel": "tdl-a", "mcs": [14, 4], "streams": 3}, "mcs must be one value"),
    ],
)
def test_a_bad_link_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        for_comparing(options)
