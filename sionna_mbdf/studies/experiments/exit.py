"""The EXIT chart: extrinsic against a-priori information, for detectors and the decoder."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from sionna.phy.fec.utils import j_fun_inv

from ... import backend
from ...backend import Tensor
from ...fec.bcjr import SISOConvDecoder
from ..sweeps.batches import Link, Receiver
from ..sweeps.counts import Counts, count
from ..sweeps.report import columns
from ..sweeps.result import Result
from . import contenders as use
from .contenders import Contender
from .experiment import Experiment, Plan, per_antenna
from .tracking import paper_encoder

# Bit information penalises overconfident LLRs, so each detector gets the best of these clips.
_CLIPS = (3, 5, 8, 20)
_DECODER = "(7,5) decoder"
_DATA_BITS = 498  # in each of the decoder's codewords
_CODEWORDS = 40  # in each batch


class _Draw(NamedTuple):
    inputs: tuple[Tensor, ...]
    bits: np.ndarray
    coded_llr: Tensor
    coded_bits: np.ndarray


def gaussian_llrs(bits: np.ndarray, information: float, rng: np.random.Generator) -> np.ndarray:
    """Consistent Gaussian LLRs that carry `information` about `bits`."""
    mean = float(j_fun_inv(backend.convert(information, "float32")))
    return (2 * bits - 1) * mean + np.sqrt(2 * mean) * rng.normal(size=bits.shape)


class Exit(Experiment):
    """The SNR is the paper's for a code of rate 1/2."""

    x_label = "A-priori information"
    metrics = ("information",)

    def link(self, plan: Plan) -> Link:
        """Vectors with priors for the detectors, and noisy codewords for the decoder."""
        link, encoder = self.flat_link(plan, self.streams), paper_encoder()

        def draw(information: float, rng: np.random.Generator) -> _Draw:
            inputs, sent, _ = link(per_antenna(self.snr_db or 0, self.num_bits, 0.5), rng)

            def tensor(x: np.ndarray) -> Tensor:
                return backend.follow(backend.convert(x, backend.dtype_of(sent)), sent)

            bits = backend.to_numpy(sent).reshape(plan.trials, self.streams, self.num_bits)
            words = backend.to_numpy(
                encoder(tensor(rng.integers(2, size=(_CODEWORDS, _DATA_BITS))))
            )
            prior, llr = (tensor(gaussian_llrs(b, information, rng)) for b in (bits, words))
            return _Draw((*inputs, prior), bits, llr, words)

        return draw

    def receiver(self, contender: Contender, plan: Plan) -> Receiver:
        """Count the information in the extrinsic LLRs under each bound."""
        layer = contender.but(llr_clip=max(_CLIPS)).layer(self.streams, self.num_bits, False)
        detect = contender.compiled(layer, plan.mode)

        def receive(information: float, draw: _Draw) -> dict[str, Counts]:
            llr = backend.to_numpy(detect(*draw.inputs))
            return {f"clip {c}": count(draw.bits, llr=llr.clip(-c, c)) for c in _CLIPS}

        return receive

    def setup(self, plan: Plan) -> tuple[Link, dict[str, Receiver]]:
        """The detectors, and the decoder as one more receiver."""
        link, receivers = super().setup(plan)
        decoder = SISOConvDecoder(paper_encoder())
        decode = backend.compiled(
            lambda llr: decoder(llr)[1], "eager" if backend.TORCH else "graph"
        )
        receivers[_DECODER] = lambda x, draw: count(draw.coded_bits, llr=decode(draw.coded_llr))
        return link, receivers

    def _best(self, result: Result) -> dict[str, Mapping[float, Counts]]:
        curves = result.curves
        return {
            name: {
                x: max(
                    (curves[f"{name}, clip {c}"][x] for c in _CLIPS), key=lambda c: c.information
                )
                for x in result.points
            }
            for name in self.contenders
        }

    def summary(self, result: Result) -> str:
        """Each detector's extrinsic information under its best bound."""
        rows = [["Extrinsic information, given", *(f"{x:g}" for x in result.points)]]
        for name, curve in self._best(result).items():
            rows.append([name, *(f"{counts.information:.3f}" for counts in curve.values())])
        return columns(rows)

    def draw(self, result: Result, figure: Any) -> None:
        """The chart, with the decoder's axes swapped."""
        figure.set_size_inches(10, 5.6)
        ax = figure.subplots()
        for marker, (name, curve) in zip("osD^vP<X>*h", self._best(result).items(), strict=False):
            values = np.array([counts.information for counts in curve.values()])
            margins = values - [counts.interval("information")[0] for counts in curve.values()]
            style = {"marker": marker, "markersize": 5, "capsize": 2, "elinewidth": 0.7}
            ax.errorbar(list(curve), values, margins, label=name, **style)
        limits, decoder = (ax.get_ylim()[0] - 0.05, 1.0), result.curves[_DECODER]
        decoded = [counts.information for counts in decoder.values()]
        ax.plot(decoded, list(decoder), "k:", label=f"{_DECODER}, axes swapped")
        ax.set(xlabel="A-priori information of the detector", ylim=limits)
        ax.set_ylabel("Extrinsic information of the detector")
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))


EXIT = Exit(
    "exit",
    10,
    "16qam",
    {
        # Exact MAP would sum 2⁴⁰ terms per vector.
        "List sphere, 512 (for MAP)": use.LIST_SPHERE.but(list_size=512),
        "Default": use.DEFAULT,
        "List sphere, 8": use.LIST_SPHERE,
        "SIC": use.SIC,
        "PDA": use.PDA,
        **use.ITERATING,
    },
    quick=Plan((0.0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.99), 600, mode="graph"),
    full=Plan((*(i / 10 for i in range(10)), 0.95, 0.99), 2000, max_batches=20, mode="xla"),
    snr_db=12,
)
