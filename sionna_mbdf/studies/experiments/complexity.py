"""The paper's operation counts, beside counted operations and measured time."""

import functools
from typing import Any

from ... import backend
from ..links.base import Draw
from ..links.comparison import _best_time
from ..sweeps.batches import Link, Receiver, seeded
from ..sweeps.counts import Counts, count
from ..sweeps.report import columns
from ..sweeps.result import Result
from . import contenders as use
from .contenders import Contender
from .experiment import Experiment, Plan, per_antenna
from .known_channel import as_sent

# The others loop, or call libraries that hide their arithmetic.
_COUNTED = ("Default", "Published", "SIC")
_COUNTED_VECTORS, _TIMED_VECTORS = 64, 4096


def table_iii(antennas: int, streams: int, branches: int = 4) -> dict[str, tuple[float, float]]:
    """The paper's complex (multiplications, additions) per vector, RLS included.

    Its row for the sphere decoder needs a radius and a function that it does not give.
    """
    r, t = antennas, streams
    return {
        "MB-MMSE-DF": (
            3 * r**2 + 2 * r * t + 3 * r + 1 + branches * (5 * r * t**2 + 2 * r),
            2 * r**2 + r * t - 1 + branches * (3 * r * t**2 + 2 * t**2 - 3 * r * t + r - t),
        ),
        "SIC": (2 / 3 * r**3 + 25 / 2 * r**2 + 3 * r, 2 / 3 * r**3 + 11 / 2 * r**2 + 4 * r),
        "Linear": (t * (3 * r**2 + 4 * r + 1), t * (3 * r**2 + 2 * r - 1) + 2 * r * t),
    }


class Complexity(Experiment):
    """x is the number of streams and antennas. The sweep shows what each cost buys."""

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

    def run(self, plan: Plan, **options: Any) -> Result:
        """Run the sweep, then count the operations that are not yet in its notes."""
        result = super().run(plan, **options)
        counted = result.notes.setdefault("real_multiplications_and_additions", {})
        for size in map(int, result.points):
            if str(size) not in counted:
                with seeded("complexity"):
                    inputs = self._draw(size, _COUNTED_VECTORS).inputs
                layers = {k: self.contenders[k].layer(size, self.num_bits, True) for k in _COUNTED}
                counted[str(size)] = {
                    name: [n / _COUNTED_VECTORS for n in backend.arithmetic(layer, inputs)]
                    for name, layer in layers.items()
                }
                _store(result)
        return result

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
                    _store(result)

    def summary(self, result: Result) -> str:
        """The formulas, the counted operations and the times."""
        sizes = [int(x) for x in result.points]
        counted = result.notes["real_multiplications_and_additions"]
        rows = [["Multiplications / additions per vector", *(f"{n}×{n}" for n in sizes)]]
        for name in table_iii(1, 1):
            cells = ("{:,.0f} / {:,.0f}".format(*table_iii(n, n)[name]) for n in sizes)
            rows.append([f"{name}, Table III, complex", *cells])
        for name in _COUNTED:
            cells = ("{:,.0f} / {:,.0f}".format(*counted[str(n)][name]) for n in sizes)
            rows.append([f"{name}, counted, real", *cells])
        timed = result.notes.get("microseconds_per_vector", {})
        times = [[name, f"{t['time']:.1f}", t["mode"]] for name, t in timed.items()]
        head = [f"Time at {max(sizes)}×{max(sizes)}", "µs per vector", "mode"]
        return columns(rows) + (f"\n\n{columns([head, *times])}" if times else "")

    def draw(self, result: Result, figure: Any) -> None:
        """Multiplications against size, and the times if there are any."""
        timed = result.notes.get("microseconds_per_vector", {})
        counted = result.notes["real_multiplications_and_additions"]
        figure.set_size_inches(12 if timed else 7, 4.8)
        ax, *others = figure.subplots(1, 1 + bool(timed), squeeze=False)[0]
        sizes = sorted(map(int, result.points))
        for name, colour in zip(table_iii(1, 1), ("C1", "C2", "C3"), strict=True):
            values = [4 * table_iii(n, n)[name][0] for n in sizes]
            ax.semilogy(sizes, values, "--", color=colour, label=f"{name} with RLS, Table III × 4")
        for name in _COUNTED:
            values = [counted[str(n)][name][0] for n in sizes]
            ax.semilogy(sizes, values, "o-", label=f"{name}, counted, known channel")
        ax.set(xlabel=self.x_label, ylabel="Real multiplications per vector", xticks=sizes)
        ax.grid(which="both", alpha=0.3)
        ax.legend(fontsize="small")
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


def _store(result: Result) -> None:
    if result.path is not None:
        result.save()


COMPLEXITY = Complexity(
    "complexity",
    "Cost of hard decisions: 16-QAM, 8 dB, a new channel for every vector",
    8,
    "16qam",
    {
        "Default": use.DEFAULT,
        "Published": use.PUBLISHED,
        "Linear": use.LINEAR,
        "SIC": use.SIC,
        "PDA": use.PDA,
        "LR-SIC": use.LR_SIC,
        "QRD-M": use.QRD_M,
        "ML": use.SPHERE,
    },
    quick=Plan((2, 4, 8), 2000),
    full=Plan((2, 4, 6, 8, 10, 12), 2000, max_batches=10),
    snr_db=8,
)
