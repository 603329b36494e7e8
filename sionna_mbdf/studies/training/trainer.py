"""Training on a built-in link: from a few starting points, judged on draws of its own."""

import dataclasses
import functools
import inspect
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from keras import ops
from tqdm import tqdm

from ... import backend
from ...backend import Tensor
from ..links import detectors, iterating
from ..links.arrays import PLAIN_MODE
from ..links.choices import KINDS, Choice
from ..links.comparison import Comparison
from ..links.estimators import Estimator
from ..links.link import Link
from ..links.settings import LinkSettings
from ..sweeps.batches import Bench, Task, seeded
from . import learning
from .learning import SCALES

# Channels cost more to draw than to learn from, so the steps go round this many batches.
BATCHES = 32
# Largest number of values in the batches that stay in memory. The others are drawn again.
_KEPT_NUMBERS = 2**26
# LDPC iterations in all passes together. With more, the gradient of a failing block is chaotic.
_LDPC_ITERATIONS = 9

# What a file of weights holds of the detector's options, besides the scales.
_OPTIONS = ("beta", "blend_weights", "auto_search")

Weights = dict[str, Any]


class Plan(NamedTuple):
    """How to train. `x` is the SNR or Eb/N0; the others are named as the command's flags."""

    x: float
    steps: int
    learning_rate: float
    seed: int
    mode: str | None
    loss: str
    iterations: int
    starts: int
    validation_batches: int
    validation_vectors: int


def with_weights(choice: Choice, weights: Mapping[str, Any]) -> Choice:
    """The detector `choice` with learned weights as fixed options."""
    options = {k: v for k, v in choice.options.items() if not k.startswith("train_")}
    options |= {k: weights[k] for k in SCALES if weights[k] != 1 or k in options}
    return choice._replace(
        options=options | {k: weights[k] for k in _OPTIONS if k in weights},
        title=f"{KINDS[choice.kind].label}, trained",
        schedule=weights.get("schedule"),
    )


class Trainer:
    """Learns β and the scales of `choice`, but for those whose `train_` option is false."""

    def __init__(self, choice: Choice, link: LinkSettings, plan: Plan) -> None:
        self._choice, self._settings, self._plan = choice, link, plan
        offered = inspect.signature(detectors.class_of(choice.kind).__init__).parameters
        options = {f"train_{name}": True for name in SCALES if name in offered} | choice.options
        if link.users_differ and np.ndim(beta := options.get("beta", offered["beta"].default)) == 0:
            rows = (
                1 if choice.kind == "mbdf" else detectors.Detector(choice, link).layer.num_branches
            )
            options["beta"] = [[beta] * link.streams] * rows
        self._detect = detectors.Detector(choice._replace(options=options), link)
        self._model = self._detector = self._detect.layer
        if not self._detector.trainable_variables:
            raise ValueError(f"detector must have trainable weights, got {choice.to_json()}")
        with seeded(plan.seed, "setup"):  # Sionna's decoder would be slow to learn through
            self._link = Link(dataclasses.replace(link, decoder="layered"))
        self._estimator = Estimator(self._link, choice.csi or link.csi)
        self._to_words = self._link.transmitter.to_words
        self._kept = functools.cache(self._draw)
        mode = plan.mode or detectors.modes(choice)[0]
        if plan.iterations > 1 or plan.loss == "decoded":
            self._loop = iterating.Loop(self._link, self._detect, plan.iterations, schedule={})
            decoder = self._loop.layer.decoder
            if plan.loss == "decoded":
                decoder.hard_out = False
            if link.code == "ldpc":
                name = "num_iter" if link.mcs is None else "num_bp_iter"
                for each in decoder if isinstance(decoder, tuple) else [decoder]:
                    setattr(each, name, math.ceil(_LDPC_ITERATIONS / plan.iterations))
            self._model = self._loop.layer if plan.iterations > 1 else self._detector
            mode = "eager" if mode == "eager" else PLAIN_MODE
        self._learner = learning.Learner(self._model, self._detector, self._loss, mode)

    def _loss(self, bits: Tensor, sent: Tensor, *inputs: Tensor) -> Tensor:
        if self._plan.loss == "decoded":
            with backend.scope(bits):
                margins = (1 - 2 * bits) * self._loop(*inputs)[-1]
                return ops.mean(ops.softplus(margins)) / math.log(2)
        if self._plan.iterations == 1:
            passes = [self._to_words(self._detect(*inputs))]
        else:
            passes = self._loop.detector_llrs(*inputs)
        each = [learning.objective(self._plan.loss, self._detector, sent, llr) for llr in passes]
        with backend.scope(sent):
            return ops.mean(ops.stack(each))

    def _draw(self, index: int) -> tuple[Tensor, ...]:
        with seeded(self._plan.seed, "training", index):
            inputs, bits, sent = self._estimator(self._link(self._plan.x))
        return bits, sent, *inputs

    def _batch(self, step: int) -> tuple[Tensor, ...]:
        link, index = self._settings, step % BATCHES
        numbers = (index + 1) * link.vectors * link.antennas * (link.antennas + link.streams)
        return self._kept(index) if numbers <= _KEPT_NUMBERS else self._draw(index)

    def _detected(self) -> Iterator[tuple[Tensor, Tensor]]:
        for step in range(min(self._plan.steps, BATCHES)):
            _, sent, *inputs = self._batch(step)
            yield sent, self._to_words(self._detect(*inputs))

    def _weights(self) -> Weights:
        config = self._detector.get_config()
        return {"beta": config["beta"]} | {name: config.get(name, 1.0) for name in SCALES}

    def _search(self) -> Weights:
        """A β per branch would otherwise switch off the search that it was trained with."""
        return {"auto_search": True} if self._detector.get_config().get("auto_search") else {}

    def _learned(self) -> Weights:
        weights = self._weights() | self._search()
        if self._choice.options.get("train_blend"):
            weights["blend_weights"] = self._detector.get_config()["blend_weights"]
        if self._plan.iterations > 1:
            each = {name: getattr(self._model, name) for name in ("beta", "feedback_weight")}
            weights["schedule"] = {name: backend.to_numpy(x).tolist() for name, x in each.items()}
        return weights

    def run(self, progress: bool) -> tuple[Weights, dict[str, Any]]:
        """The weights to keep, and the "history" and "validation" that led to them."""
        plan, candidates, histories = self._plan, [self._weights() | self._search()], []
        total = plan.starts * plan.steps
        with tqdm(None, "train", total, unit="step", disable=not progress) as bar:
            for start in learning.STARTS[: plan.starts]:
                self._learner.restart(*start)
                history: dict[str, list[Any]] = {k: [x] for k, x in self._weights().items()}
                for loss in self._learner.descend(self._batch, plan.steps, plan.learning_rate):
                    for name, value in (self._weights() | {"loss": loss}).items():
                        history.setdefault(name, []).append(value)
                    bar.set_postfix_str(f"loss {loss:.4f}", refresh=False)
                    bar.update()
                if self._choice.kind == "published" and plan.loss == "errors":
                    learning.search(self._detector, self._detected)
                candidates.append(self._learned())
                histories.append(history)
        variants = [self._variants(weights) for weights in candidates[1:]]
        errors, information = self._judge([*itertools.chain(*variants)], progress)
        rows, count = [0], len(variants[0])
        for i, own in enumerate(variants):
            first = 1 + i * count
            choice = learning.best(errors[first:][:count], information[first:][:count], sigmas=1)
            candidates[1 + i] = own[choice]
            rows.append(first + choice)
        kept = learning.best([errors[row] for row in rows], [information[row] for row in rows])
        validation = {"errors": [sum(errors[row]) for row in rows], "kept": kept}
        return candidates[kept], {"validation": validation, "history": histories[max(kept - 1, 0)]}

    def _variants(self, weights: Weights) -> list[Weights]:
        """The `weights` and, for a decoder to choose from, the same with other noise scales."""
        free = self._settings.code != "none" and self._detector.get_config().get(
            "train_noise_scale"
        )
        factors = learning.NOISE_FACTORS[: None if free else 1]
        return [weights | {"noise_scale": weights["noise_scale"] * factor} for factor in factors]

    def _judge(
        self, trained: Sequence[Weights], progress: bool
    ) -> tuple[list[list[int]], list[float]]:
        """Each batch's lost blocks, or bit errors without a code, and the bit information."""
        plan = self._plan
        link = self._settings.with_vectors(plan.validation_vectors)
        each = [self._choice, *(with_weights(self._choice, weights) for weights in trained)]
        choices = {str(i): choice for i, choice in enumerate(each)}
        bench = Bench(Comparison(link, choices, plan.mode, plan.iterations), plan.seed, False)
        errors: list[list[int]] = [[] for _ in each]
        information = [0.0 for _ in each]
        for batch in tqdm(range(plan.validation_batches), "judge", disable=not progress):
            # A sweep counts its batches from 0, so it never sees these.
            outcomes = bench.run(Task(plan.x, -1 - batch, list(choices)))
            for i, (counters, _) in enumerate(outcomes.values()):
                last = counters[""]
                errors[i].append(last.bit_errors if link.code == "none" else last.block_errors)
                information[i] += counters.get("pass 1", last).information / plan.validation_batches
        return errors, information
