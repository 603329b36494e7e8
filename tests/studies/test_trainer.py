"""The parts of `train`: its objective, its choice of weights, and weights for each pass."""

import numpy as np
import pytest
from command_support import observe
from support import draw, runner, tensor, to_numpy

from sionna_mbdf import MBDFDetector
from sionna_mbdf.losses import best_scale
from sionna_mbdf.studies.links import detectors, iterating
from sionna_mbdf.studies.links.choices import Choice
from sionna_mbdf.studies.links.link import Link
from sionna_mbdf.studies.links.options import resolve
from sionna_mbdf.studies.sweeps.batches import seeded
from sionna_mbdf.studies.training import learning
from sionna_mbdf.studies.training.trainer import Plan, Trainer


@pytest.mark.parametrize("loss", ["bits", "errors"])
def test_the_llr_scale_ends_where_the_llrs_can_be_believed(loss):
    link = draw(2000, 2, 2, snr_db=12)
    detector = MBDFDetector("bit", "app", 2, "qam", 4, llr_scale=0.1, train_llr_scale=True)
    learner = learning.Learner(
        detector,
        detector,
        lambda b, *x: learning.objective(loss, detector, b, detector(*x)),
        "eager",
    )
    batch = [tensor(x) for x in (link.bits, *link.inputs)]
    assert len(list(learner.descend(lambda _: batch, 40, 0.04))) == 40
    scale = best_scale(link.bits, runner(detector)(*link.inputs))
    assert float(scale) == pytest.approx(1, abs=0.15)
    learner.restart(0.5)
    np.testing.assert_allclose(to_numpy(detector.beta), 0.5, rtol=1e-5)
    assert to_numpy(detector.llr_scale) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("errors", "information", "kept"),
    [
        ([[9] * 6, [8] * 6, [7] * 6, [20] * 6], [0.5] * 4, 2),
        ([[9] * 6, [2, 12, 5, 10, 9, 8]], [0.5, 0.9], 0),  # fewer, but as chance would have it
        ([[9] * 6, [9, 9, 9, 9, 9, 10]], [0.5, 0.9], 0),
        ([[0] * 6] * 3, [0.5, 0.6, 0.7], 2),
        ([[0] * 6] * 2, [0.9995, 1.0], 0),  # nothing to learn from
    ],
)
def test_only_a_clear_gain_replaces_the_untrained_weights(errors, information, kept):
    assert learning.best(errors, information) == kept


@pytest.mark.parametrize(
    ("code", "lost", "row", "factor"),
    [
        ("conv", [9, 5, 4, 6, 5, 3, 6], 5, 0.6),
        ("conv", [9, 5, 6, 2, 5, 5, 5], 3, 1.6),
        ("conv", [9, 4, 4, 4, 5, 5, 5], 1, 1),
        ("none", [9, 5, 4], 2, 1),
    ],
)
def test_validation_chooses_the_noise_scale_of_a_coded_link(monkeypatch, code, lost, row, factor):
    """`lost` is what each batch loses: untrained, and then with each variant of two starts."""

    def judge(_, trained, progress):
        assert len(trained) == len(lost) - 1
        return [[n] * 9 for n in lost], [0.5] * len(lost)

    monkeypatch.setattr(Trainer, "_judge", judge)
    link = resolve({"streams": 2, "antennas": 2, "batch_size": 2}, {"code": code}, 1)
    plan = Plan(10, 1, 0.02, 1, "eager", "bits", 1, 2, 9, 1)
    weights, record = Trainer(Choice.parse("mbdf"), link, plan).run(False)
    assert weights["noise_scale"] == pytest.approx(factor * record["history"]["noise_scale"][-1])
    assert record["validation"]["errors"][record["validation"]["kept"]] == 9 * lost[row]


def test_each_pass_has_its_weights_and_the_last_serve_further_passes():
    options = {"streams": 2, "antennas": 2, "code": "conv", "batch_size": 3}
    link = Link(resolve(options, {"code": "none"}, 1))
    with seeded(1):
        inputs = observe(link, 12).inputs
    schedule = {"beta": [[1, 1], [0.5, 0.5]], "feedback_weight": [1e-9]}
    detect = detectors.Detector(Choice.parse("mbdf"), link.settings)
    found = iterating.Loop(link, detect, 3, schedule=schedule).detector_llrs(*inputs)
    for llr, beta in zip(found, (1, 0.5, 0.5), strict=True):
        alone = MBDFDetector("bit", "app", 2, "qam", 4, beta=beta)(*inputs, np.zeros((2, 4)))
        np.testing.assert_allclose(
            to_numpy(llr), to_numpy(link.transmitter.to_words(alone)), atol=1e-2
        )
