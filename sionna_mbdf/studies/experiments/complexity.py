"""The paper's operation counts, beside the measured times."""

import functools
import math
from typing import Any

from ... import backend
from ..links.base import Draw
from ..links.comparison import _best_time
from ..sweeps import styles
from ..sweeps.batches import Link, Receiver, seeded
from ..sweeps.counts import Counts, count
from ..sweeps.report import columns
from ..sweeps.result import Result
from . import contenders as use
from .contenders import Contender
from .experiment import Experiment, Plan, per_antenna
from .known_channel import as_sent

_TIMED_VECTORS = 4096  # in the batch that is timed


def table_iii(
    antennas: int, streams: int, branches: int = 4, noise: float = 0.0
) -> dict[str, tuple[float, float]]:
    """The paper's complex (multiplications, additions) per vector.

    The first three rows include RLS; the sphere decoder needs the estimator's row on top. For it
    the paper gives neither the work M(k) at a node of depth k, taken here to be k, nor the factor
    between the `noise` variance and the squared radius, taken to be twice the antennas.
    """
    r, t = antennas, streams
    nodes = {
        k: (math.pi * 2 * r * noise) ** (k / 2) / math.gamma(k / 2 + 1) for k in range(1, t + 1)
    }
    return {
        "MB-MMSE-DF": (
            3 * r**2 + 2 * r * t + 3 * r + 1 + branches * (5 * r * t**2 + 2 * r),
            2 * r**2 + r * t - 1 + branches * (3 * r * t**2 + 2 * t**2 - 3 * r * t + r - t),
        ),
        "SIC": (2 / 3 * r**3 + 25 / 2 * r**2 + 3 * r, 2 / 3 * r**3 + 11 / 2 * r**2 + 4 * r),
        "Linear": (t * (3 * r**2 + 4 * r + 1), t * (3 * r**2 + 2 * r - 1) + 2 * r * t),
        "Sphere decoder": (
            sum(k * n for k, n in nodes.items()) + 2 * t**2,
            sum((k + 1) * n for k, n in nodes.items()) + 2 * t**2 - t + 2,
        ),
        "RLS estimator": (r * t**2 + 4 * t**2 + 2 * t * r + 2 * t + 2, r * t**2 + 4 * t**2 - t),
    }


class Complexity(Experiment):
    """x is the number of streams and antennas. The sweep gives the BER that goes with each time."""

    x_label = "Streams and antennas"

    def _draw(self, size: int, vectors: int) -> Draw:
        link = self.flat_link(Plan((), vectors), size)
        return link(per_antenna(self.snr_db or 0, self.num_bits))

    def link(self, plan: Plan) -> Link:
        """A link of the size x."""
        return lambda size, rng: self._draw(size, plan.trials)

    def receiver(self, contender: Contender, plan: Plan) -> Receiver:
        """Count bit errors."""
        layer = functools.cache(lambda size: contender.layer(size, self.num_bits, True))

        def receive(size: int, draw: Draw) -> Counts:
            return count(draw.bits, as_sent(layer(size)(*draw.inputs), draw))

        return receive

    def _table_iii(self, size: int) -> dict[str, tuple[float, float]]:
        return table_iii(
            size, size, noise=size / 10 ** (per_antenna(self.snr_db or 0, self.num_bits) / 10)
        )

    def time(self, result: Result, command: str) -> None:
        """Time the detectors at the largest size, compiled as far as each can be."""
        size = int(max(result.points))
        timed = result.notes.setdefault("microseconds_per_vector", {})
        with seeded("complexity"), backend.no_gradient():
            draw = self._draw(size, _TIMED_VECTORS)
            for name, contender in self.contenders.items():
                if name not in timed:
                    detect = contender.compiled(contender.layer(size, self.num_bits, True), "xla")
                    value = 1e6 * _best_time(detect, draw) / _TIMED_VECTORS
                    timed[name] = {"time": value, "mode": contender.mode("xla"), "command": command}
        if result.path is not None:
            result.save()

    def summary(self, result: Result) -> str:
        """The paper's operation counts, and the times if there are any."""
        sizes = [int(x) for x in result.points]
        rows = [["Table III: complex multiplications / additions", *(f"{n}×{n}" for n in sizes)]]
        for name in table_iii(1, 1):
            cells = ("{:,.0f} / {:,.0f}".format(*self._table_iii(n)[name]) for n in sizes)
            rows.append([name, *cells])
        timed = result.notes.get("microseconds_per_vector", {})
        times = [[name, f"{t['time']:.1f}", t["mode"]] for name, t in timed.items()]
        head = [f"Time at {max(sizes)}×{max(sizes)}", "µs per vector", "mode"]
        return "\n\n".join(map(columns, [rows, [head, *times]] if times else [rows]))

    def draw(self, result: Result, figure: Any) -> None:
        """Multiplications against size, and the times if there are any."""
        timed = result.notes.get("microseconds_per_vector", {})
        figure.set_size_inches(13 if timed else 8, 6)
        ax, *others = figure.subplots(1, 1 + bool(timed), squeeze=False)[0]
        sizes = sorted(map(int, result.points))
        for name in table_iii(1, 1):
            values = [self._table_iii(n)[name][0] for n in sizes]
            ax.semilogy(sizes, values, marker="o", label=name)
        ax.set(
            xlabel=self.x_label,
            ylabel="Complex multiplications per vector (Table III)",
            xticks=sizes,
        )
        ax.grid(which="both", alpha=0.3)
        styles.legend(ax)
        for ax in others:
            rates = [result.curves[name][sizes[-1]].ber for name in timed]
            names = [
                f"{k} ({t['mode']})\nBER {r:.3f}"
                for (k, t), r in zip(timed.items(), rates, strict=True)
            ]
            ax.bar_label(ax.barh(names, [t["time"] for t in timed.values()]), fmt="%.1f", padding=3)
            ax.invert_yaxis()
            ax.margins(x=0.15)
            ax.tick_params(axis="y", labelsize="small")
            ax.set_xlabel(f"Microseconds per vector at {sizes[-1]}×{sizes[-1]}")


COMPLEXITY = Complexity(
    "complexity",
    8,
    "16qam",
    {
        "Default": use.DEFAULT,
        "Published": use.PUBLISHED,
        "Best reading": use.BEST,
        "Linear": use.LINEAR,
        "SIC": use.SIC,
        "PDA": use.PDA,
        "LR-SIC": use.LR_SIC,
        "QRD-M": use.QRD_M,
        "ML": use.SPHERE,
    },
    quick=Plan((2, 4, 6, 8, 10), 2000),
    full=Plan((2, 4, 6, 8, 10, 12), 2000, max_batches=10),
    snr_db=8,
)
