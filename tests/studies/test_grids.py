"""The OFDM and PUSCH links, against Sionna's transmitter, channel and receiver."""

import numpy as np
import pytest
from scipy import special
from sionna.phy import channel, mimo, nr, ofdm
from support import tensor, to_numpy

from sionna_mbdf import IterativeReceiver, backend, studies
from sionna_mbdf.nr import PUSCHReceiver
from sionna_mbdf.ofdm import AdaptiveEstimator, MBDFDetectorWithPrior
from sionna_mbdf.studies.links import choices, detectors, pusch, settings
from sionna_mbdf.studies.links.estimators import Estimator
from sionna_mbdf.studies.links.link import Link
from sionna_mbdf.studies.links.options import for_comparing
from sionna_mbdf.studies.sweeps.batches import seeded


def link_of(**options):
    return Link(for_comparing({"batch_size": 2} | options))


def observed(link, x):
    """A detector's view of a batch, and the received grid, channel and noise variance behind it."""
    batch = link(x)
    draw, y = Estimator(link, link.settings.csi)(batch), tensor(np.moveaxis(batch.y, 3, 1)[:, None])
    return draw, y, sionnas_order(batch.h), tensor(np.float32(batch.no))


def sionnas_order(h):
    return h.transpose(0, 3, 4, 1, 2)


@pytest.mark.parametrize("name", ["tdl-d", "cdl-b", "umi"])
def test_the_channel_is_that_of_sionnas_generator(name):
    link = link_of(channel=name, streams=2, antennas=3, prbs=3, spacing="60kHz", speed=30.0)
    (model,), drawn = link.channel.models, []
    link.channel.models = [lambda *given: drawn.append((given, model(*given))) or drawn[0][1]]
    ours, (given, paths) = sionnas_order(link.channel()), drawn[0]
    assert given == (2, 14, pytest.approx(60e3))
    sionnas = channel.cir_to_ofdm_channel(
        channel.subcarrier_frequencies(36, 60e3), *paths, normalize=name == "cdl-b"
    )
    np.testing.assert_allclose(ours, to_numpy(sionnas).reshape(ours.shape), atol=2e-4)


def test_speed_carrier_and_delay_spread_give_the_correlations_of_the_theory():
    motion = {"speed": "360km/h", "carrier": "2GHz", "spacing": "15kHz", "delay_spread": "600ns"}
    link = link_of(channel="tdl-a", streams=1, batch_size=150, prbs=1, **motion)
    h = sionnas_order(link.channel())
    power, doppler = np.mean(np.abs(h) ** 2), 100 * 2e9 / 3e8
    over_time = np.mean(h[..., 6:, :] * h[..., :-6, :].conj()) / power
    assert over_time.real == pytest.approx(special.j0(2 * np.pi * doppler * 6 / 15e3), abs=0.06)
    # For a small step, 1 − |correlation|² is (2π · step · delay spread)².
    step = abs(np.mean(h[..., 1:] * h[..., :-1].conj())) ** 2
    step /= np.mean(np.abs(h[..., 1:]) ** 2) * np.mean(np.abs(h[..., :-1]) ** 2)
    assert np.sqrt(1 - step) / (2 * np.pi * 15e3) == pytest.approx(600e-9, rel=0.12)


def test_the_two_users_of_the_double_tdl_have_unit_power_and_their_own_doppler():
    link = link_of(preset="neural-receiver", prbs=1, csi="perfect", batch_size=200)
    h, duration = sionnas_order(link.channel()), link.transmitter.grid.ofdm_symbol_duration
    np.testing.assert_allclose(np.mean(np.abs(h) ** 2, axis=(0, 1, 3, 4)), 1, rtol=0.1)
    change = np.mean(np.abs(np.diff(h, axis=3)) ** 2, axis=(0, 1, 3, 4))
    # Doppler shifts are uniform up to their largest f, so the change is (2π f duration)² / 6.
    np.testing.assert_allclose(np.sqrt(1.5 * change) / (np.pi * duration), [400, 100], rtol=0.12)


@pytest.mark.parametrize("streams", [2, 5])
def test_estimated_channels_give_the_llrs_of_sionnas_ofdm_detector(streams):
    link = link_of(channel="tdl-a", streams=streams, antennas=6, csi="ls", pilot_symbols=[0, 5, 9])
    draw, y, _, no = observed(link, 8)
    detector = detectors.Detector(choices.Choice.parse("lmmse"), link.settings)
    ours = to_numpy(link.transmitter.to_words(detector(*draw.inputs)))
    estimate = ofdm.LSChannelEstimator(link.transmitter.grid, interpolation_type="lin")(y, no)
    management = mimo.StreamManagement(np.ones((1, 1), int), streams)
    sionnas = ofdm.LinearDetector(
        "lmmse", "bit", "app", link.transmitter.grid, management, "qam", 4
    )
    np.testing.assert_allclose(
        ours, to_numpy(sionnas(y, *estimate, no))[:, 0], atol=5e-3, rtol=1e-3
    )
    pilots = to_numpy(link.transmitter.grid.pilot_pattern.pilots)
    np.testing.assert_allclose(np.mean(np.abs(pilots) ** 2, axis=-1), 1, rtol=1e-5)


@pytest.mark.parametrize(
    ("ports", "pilots", "dmrs"),
    [
        ([0, 2], [3, 7, 11], {"type_a_position": 3, "additional_position": 2}),
        ([0, 2, 1, 3], None, {}),
        ([0, 2, 4, 1, 3], None, {"config_type": 2, "num_cdm_groups_without_data": 3}),
        ([0, 2, 1, 3, 4, 6, 5], None, {"length": 2}),
    ],
)
def test_a_pusch_sends_what_sionnas_transmitter_sends(ports, pilots, dmrs):
    options = {"mcs": 20, "mcs_table": 2, "prbs": 2, "pilot_symbols": pilots}
    link = link_of(channel="tdl-a", streams=len(ports), **options)
    draw, y, h, _ = observed(link, 150)
    users = [nr.PUSCHConfig(n_rnti=k + 1) for k in range(len(ports))]
    for user, port in zip(users, ports, strict=True):
        user.carrier.subcarrier_spacing, user.tb.mcs_index, user.tb.mcs_table = 30, 20, 2
        user.carrier.n_size_grid = 2
        for name, value in ({"additional_position": 1, "dmrs_port_set": [port]} | dmrs).items():
            setattr(user.dmrs, name, value)
    x = to_numpy(nr.PUSCHTransmitter(users, return_bits=False)(draw.bits))[:, :, 0]
    np.testing.assert_allclose(to_numpy(y)[:, 0], np.einsum("bmktf,bktf->bmtf", h, x), atol=1e-4)


@pytest.mark.parametrize(("table", "indices"), [(1, range(3, 29)), (2, range(2, 28))])
def test_the_mcs_tables_are_sionnas(table, indices):
    orders, rates = map(
        to_numpy, nr.utils.decode_mcs_index(backend.convert(list(indices), "int32"), table)
    )
    names, ours = zip(*(pusch.scheme(i, table) for i in indices), strict=True)
    assert [settings.MODULATIONS[name] for name in names] == orders.tolist()
    np.testing.assert_allclose(ours, rates, rtol=1e-6)


@pytest.mark.parametrize(
    "link",
    [
        {"prbs": 21, "modulation": "256qam", "rate": 0.9, "streams": 1},
        {"prbs": 11, "rate": 0.3, "modulation": ["256qam", "64qam"] * 2},
        {"prbs": 1, "modulation": ["qpsk"] * 4 + ["16qam"], "antennas": 5},
        {"streams": 5, "antennas": 6, "csi": "learned", "channel": "cdl-b", "speed": "50km/h"},
        {"streams": 3, "mcs": 9, "prbs": 1, "csi": "lmmse", "batch_size": 64},
        {"streams": 2, "mcs": 14, "decoder": "sionna", "channel": "umi"},
    ],
    ids=["wide", "wide and mixed", "five mixed", "five learned", "pusch lmmse", "pusch umi"],
)
def test_links_of_every_shape_decode_without_noise(link):
    options = {"channel": "tdl-c", "batch_size": 1, "mode": "eager", "max_batches": 1} | link
    result = studies.compare("lmmse", [-15, 70], timing=False, progress=False, **options)
    assert [counts.bler for counts in result.curves["lmmse"].values()] == [1, 0]


def test_each_detector_can_have_its_own_channel_knowledge_on_the_same_draws():
    def run(names, **more):
        link = {"channel": "tdl-c", "mcs": 14, "streams": 2, "speed": "100km/h", "batch_size": 3}
        quick = {"mode": "eager", "max_batches": 1, "timing": False, "progress": False}
        result = studies.compare(names, [6], **link | quick | more)
        return [curve[6] for curve in result.curves.values()]

    kinds = "perfect", "learned", "ls", "nearest"
    known, learned, linear, nearest = run([f"lmmse:csi={kind}" for kind in kinds], csi="ls")
    assert linear.information > nearest.information
    assert known.information > learned.information > linear.information + 0.03
    assert run("lmmse", csi="ls") == [linear]


@pytest.mark.slow
def test_the_preset_counts_the_errors_of_the_pusch_receiver():
    options = {"preset": "neural-receiver", "prbs": 4, "batch_size": 16}
    link = link_of(**options)
    with seeded(1, 0.0, 0, "link"):
        draw, y, _, no = observed(link, 0)
    quick = {"mode": "eager", "max_batches": 1, "timing": False, "progress": False}
    curves = studies.compare("mbdf", [0], **options | quick).curves
    sender = link.transmitter.sionna
    parts = PUSCHReceiver(sender)
    inputs = y, *AdaptiveEstimator(sender.resource_grid)(y, no)
    layout = sender.resource_grid, parts.mimo_detector.stream_management, "qam", 4
    detector = MBDFDetectorWithPrior("bit", "app", *layout)
    passes = IterativeReceiver(detector, parts.tb_decoder, num_iter=4, return_all=True)(*inputs)
    for decided, curve in ((passes[0], "mbdf, pass 1"), (passes[3], "mbdf")):
        assert curves[curve][0].block_errors == studies.count(draw.bits, decided).block_errors > 0
