"""Sweeps over a parameter of the detector, on the same draws at every point."""

import functools
from typing import Any

import numpy as np

from ... import backend
from ...ordering import MMSEDifferenceOrdering
from ..links.base import Draw
from ..sweeps.batches import Receiver
from ..sweeps.counts import Counts, count
from ..sweeps.report import columns, plot
from ..sweeps.result import Result
from .contenders import BEST, DEFAULT, PUBLISHED, Contender
from .experiment import Experiment, Plan
from .known_channel import as_sent


class Stages(Experiment):
    """Errors by the rank of a stream in the paper's first branch, which goes strongest first."""

    x_label = "Stages"

    def receiver(self, contender: Contender, plan: Plan) -> Receiver:
        """Count the errors of each rank, and of all together."""
        ordering = MMSEDifferenceOrdering(1)

        @functools.cache
        def detector(stages: int) -> Any:
            layer = contender.but(num_stages=stages).layer(self.streams, self.num_bits, True)
            return contender.compiled(layer, plan.mode)

        def receive(stages: int, draw: Draw) -> dict[str, Counts]:
            order = backend.to_numpy(ordering(*draw.inputs[1:]))[:, 0, :, None]
            sent, detected = (
                np.take_along_axis(backend.to_numpy(x).reshape(*order.shape[:2], -1), order, 1)
                for x in (draw.bits, detector(stages)(*draw.inputs))
            )
            ranks = {
                f"rank {k + 1}": count(sent[:, k], detected[:, k]) for k in range(self.streams)
            }
            return {"all": count(sent, detected), **ranks}

        return receive

    def summary(self, result: Result) -> str:
        """The BER of the worst rank over that of the best."""
        rows = [["Worst BER / best BER, by stages", *map(str, result.points)]]
        for name in result.receivers:
            ranks = [result.curves[f"{name}, rank {k + 1}"] for k in range(self.streams)]
            rates = [[curve[x].ber for curve in ranks] for x in result.points]
            rows.append([name, *(f"{max(r) / min(r):.2f}" if min(r) else "-" for r in rates)])
        return columns(rows)


class Beta(Experiment):
    """Hard errors and the information in the LLRs, against β."""

    x_label = "β"
    metrics = ("ber", "information")

    def receiver(self, contender: Contender, plan: Plan) -> Receiver:
        """Count the hard output's errors and the soft output's information."""
        layers = [contender.layer(self.streams, self.num_bits, hard) for hard in (True, False)]
        detectors = [contender.compiled(layer, plan.mode) for layer in layers]

        def receive(beta: float, draw: Draw) -> Counts:
            for layer in layers:
                layer.beta = beta
            bits, llr = (as_sent(detect(*draw.inputs), draw) for detect in detectors)
            return count(draw.bits, bits, llr=llr)

        return receive

    def summary(self, result: Result) -> str:
        """The best β for each measure."""
        rows = [["Best β", "for the BER", "for the information"]]
        for name, curve in result.curves.items():
            hard = min((counts.ber, beta) for beta, counts in curve.items())[1]
            soft = max((counts.information, beta) for beta, counts in curve.items())[1]
            rows.append([name, f"{hard:g}", f"{soft:g}"])
        return columns(rows)

    def draw(self, result: Result, figure: Any) -> None:
        """One panel per measure."""
        figure.set_size_inches(11.5, 5.4)
        titles = "Hard output", "Soft output"
        for ax, metric, title in zip(figure.subplots(1, 2), self.metrics, titles, strict=True):
            plot(result, metric, title=title, ax=ax)


_STAGED = {"Published": PUBLISHED, "Best reading": BEST, "Default": DEFAULT}

STAGES = Stages(
    "stages",
    4,
    "16qam",
    _STAGED,
    quick=Plan((1, 2, 3), 20_000, max_batches=15, mode="graph"),
    full=Plan((1, 2, 3, 4, 5), 50_000, max_batches=40, mode="xla"),
    panels={k: [f"{k}, all", *(f"{k}, rank {i}" for i in range(1, 5))] for k in _STAGED},
    snr_db=16,
)

BETA = Beta(
    "beta",
    4,
    "16qam",
    {
        "Published": PUBLISHED,
        "Best reading": BEST,
        "Best reading, L=1": BEST.but(num_branches=1),
        "Default": DEFAULT,
    },
    quick=Plan(
        (0.0, 0.2, 0.4, 0.5, 0.65, 0.8, 0.9, 0.95, 1.0), 20_000, max_batches=4, mode="graph"
    ),
    full=Plan((*(i / 20 for i in range(20)), 0.98, 0.99, 1.0), 50_000, max_batches=20, mode="xla"),
    snr_db=12,
)
