"""The detectors that the experiments compare, as plain descriptions."""

import importlib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from ... import backend
from ...adaptive.detector import AdaptiveMBDFDetector
from ...adaptive.estimation import DecisionDirectedDetector
from ..links.detectors import KINDS

FORGETTING_FACTOR = 0.998

_RULES = {"mbdf": "default", "published": "published"}


class Contender(NamedTuple):
    """A detector's name, as `compare` knows it, and its options."""

    kind: str
    options: dict[str, Any]

    def but(self, **options: Any) -> "Contender":
        """The same with more options."""
        return Contender(self.kind, self.options | options)

    def layer(self, streams: int, num_bits: int, hard: bool) -> Any:
        """A detector of `(y, h, s)` with bit output."""
        kind = KINDS[self.kind]
        build = getattr(importlib.import_module(kind.module), kind.name)
        common = {
            "output": "bit",
            "demapping_method": "maxlog" if hard else "app",
            "num_streams": streams,
            "constellation_type": "qam",
            "num_bits_per_symbol": num_bits,
            "hard_out": hard,
        }
        known = inspect.signature(build.__init__).parameters
        common = {name: value for name, value in common.items() if name in known}
        return build(**common | dict(kind.defaults) | self.options)

    def tracking(self, streams: int, num_bits: int, hard: bool) -> Any:
        """A detector of `(y, pilots)` that learns the channel by RLS."""
        sizes: tuple[Any, ...] = streams, "qam", num_bits
        common: dict[str, Any] = {"hard_out": hard, "forgetting_factor": FORGETTING_FACTOR}
        if self.kind in _RULES:
            common |= {"rule": _RULES[self.kind], **self.options}
            return AdaptiveMBDFDetector("bit", "app", *sizes, **common)
        detector = self.layer(streams, num_bits, hard)
        return DecisionDirectedDetector(detector, "bit", *sizes, **common)

    def mode(self, wanted: str) -> str:
        """`wanted`, except that "xla" stands for the mode in which this detector is fastest."""
        if backend.TORCH:
            return "eager"
        return KINDS[self.kind].modes[0] if wanted == "xla" else wanted

    def compiled(self, function: Callable[..., Any], wanted: str) -> Callable[..., Any]:
        """`function`, which calls this detector, in `mode(wanted)`."""
        return backend.compiled(lambda *inputs: function(*inputs), self.mode(wanted))


LINEAR = Contender("lmmse", {})
SIC = Contender("sic", {})
PDA = Contender("pda", {"num_iterations": 5})
LR_LINEAR = Contender("lr-linear", {})
LR_SIC = Contender("lr-sic", {})
QRD_M = Contender("kbest", {"k": 8})
SPHERE = Contender("sphere", {})
LIST_SPHERE = Contender("list-sphere", {"list_size": 8})
DEFAULT = Contender("mbdf", {})
PUBLISHED = Contender("published", {"num_branches": 4, "beta": 0.65})
# The paper's structure at its best: exact filters, full feedback, and the nearest whole vector.
REPAIRED = PUBLISHED.but(filter_iterations=None, beta=1.0, selection="distance")
