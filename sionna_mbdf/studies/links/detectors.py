"""Detectors by name, such as "kbest:k=32", with soft bit output."""

import ast
import importlib
import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from sionna.phy import mimo

from ... import backend
from ...backend import Tensor
from ...layers import checks
from .base import Detect, LinkSettings

_MAX_ML_BITS = 16
_MAX_ML_NUMBERS = 2**28


class _Kind(NamedTuple):
    module: str
    name: str
    defaults: Mapping[str, Any] = {}
    modes: tuple[str, ...] = ("xla", "graph")


_GRAPH_FIRST, _ON_HOST = ("graph", "xla"), ("graph", "eager")
_SIONNA, _BASELINES = mimo.__name__, "sionna_mbdf.baselines"
KINDS = {
    "mbdf": _Kind("sionna_mbdf", "MBDFDetector", modes=("xla",)),
    "published": _Kind("sionna_mbdf.published", "PublishedMBDFDetector"),
    "lmmse": _Kind(_SIONNA, "LinearDetector", {"equalizer": "lmmse"}, _GRAPH_FIRST),
    "ep": _Kind(_SIONNA, "EPDetector", modes=_GRAPH_FIRST),
    "kbest": _Kind(_SIONNA, "KBestDetector", {"k": 64}, modes=("xla",)),
    "mmse-pic": _Kind(_SIONNA, "MMSEPICDetector", {"num_iter": 4}, _GRAPH_FIRST),
    "ml": _Kind(_SIONNA, "MaximumLikelihoodDetector"),
    "sic": _Kind(_BASELINES, "SICDetector"),
    "pda": _Kind(_BASELINES, "PDADetector"),
    "lr-linear": _Kind(_BASELINES, "LRLinearDetector", modes=_ON_HOST),
    "lr-sic": _Kind(_BASELINES, "LRSICDetector", modes=_ON_HOST),
    "sphere": _Kind(_BASELINES, "SphereDecoder", {"demapping_method": "maxlog"}, _ON_HOST),
    "list-sphere": _Kind(_BASELINES, "ListSphereDecoder", modes=_ON_HOST),
}
_FIXED = {"output", "num_streams", "constellation_type", "num_bits_per_symbol", "constellation"}
_FIXED |= {"hard_out", "precision", "device", "list2llr", "kwargs"}


class Choice(NamedTuple):
    """A detector's name and options, and a learned factor on its noise covariance."""

    kind: str
    options: dict[str, Any]
    noise_scale: float = 1.0

    @classmethod
    def parse(cls, text: str) -> "Choice":
        """Read NAME or NAME:OPTION=VALUE,... Values are Python literals or bare words."""
        kind, _, rest = text.partition(":")
        checks.option("detector", kind, KINDS)
        words = {"true": True, "false": False, "none": None}
        options: dict[str, Any] = {}
        try:
            call = ast.parse(f"f({rest})", mode="eval").body
            if not isinstance(call, ast.Call) or call.args or not isinstance(call.func, ast.Name):
                raise ValueError
            for keyword in call.keywords:
                if keyword.arg is None or keyword.arg in options:
                    raise ValueError
                value = keyword.value
                bare = isinstance(value, ast.Name)
                word = ast.unparse(value)
                options[keyword.arg] = words.get(word, word) if bare else ast.literal_eval(value)
        except (SyntaxError, ValueError):
            raise ValueError(
                f"detector must be NAME or NAME:OPTION=VALUE,OPTION=VALUE, got {text!r}"
            ) from None
        return cls(kind, options)

    @property
    def modes(self) -> tuple[str, ...]:
        """The modes worth timing. Sweeps use the first, so that counts never depend on a clock."""
        return ("eager",) if backend.TORCH else KINDS[self.kind].modes

    def layer(self, link: LinkSettings) -> Any:
        """The Keras layer or Sionna block."""
        kind = KINDS[self.kind]
        build = getattr(importlib.import_module(kind.module), kind.name)
        parameters = inspect.signature(build.__init__).parameters
        allowed = [name for name in list(parameters)[1:] if name not in _FIXED]
        for name in self.options:
            # Sionna ignores options it does not know; the layers here refuse them.
            if kind.module == _SIONNA or name in _FIXED:
                checks.option(f"an option of {self.kind}", name, allowed)
        common = {
            "output": "bit",
            "demapping_method": "app",
            "num_streams": link.streams,
            "constellation_type": "qam",
            "num_bits_per_symbol": link.num_bits,
        }
        if kind.module == _SIONNA:
            common = {name: value for name, value in common.items() if name in parameters}
        arguments = common | dict(kind.defaults) | self.options
        self._check_size(link, arguments)
        try:
            return build(**arguments)
        except (AssertionError, OverflowError) as error:
            raise ValueError(f"Sionna cannot build {self.kind} with {arguments}: {error}") from None

    def build(self, link: LinkSettings, vectors: int) -> Detect:
        """A function of `(y, h, s)` for batches of `vectors`."""
        numbers = vectors * link.antennas * 2 ** (link.streams * link.num_bits)
        layer = self.layer(link)
        if self.kind == "ml" and numbers > _MAX_ML_NUMBERS:
            raise ValueError(
                f"ml would hold {numbers:.1e} numbers per batch, and at most "
                f"{_MAX_ML_NUMBERS:.1e} are allowed; lower batch_size from {link.batch_size}, "
                "or use sphere"
            )
        no_prior = np.zeros((vectors, link.streams, link.num_bits))

        def detect(y: Tensor, h: Tensor, s: Tensor) -> Tensor:
            s = s if self.noise_scale == 1 else s * self.noise_scale
            if self.kind != "mmse-pic":
                return layer(y, h, s)
            real = backend.dtype_of(backend.split(y)[0])
            return layer(y, h, s, backend.follow(backend.convert(no_prior, real), y))

        return detect

    def _check_size(self, link: LinkSettings, arguments: Mapping[str, Any]) -> None:
        if KINDS[self.kind].module == _SIONNA:
            for name in {"k", "l", "num_iter"} & set(arguments):
                checks.count(f"{name} of {self.kind}", arguments[name])
        if self.kind == "kbest":
            checks.count("streams (for kbest)", link.streams, link.antennas, why="the antennas")
        if self.kind == "ml":
            bits = link.streams * link.num_bits
            checks.count("bits per vector (for ml; sphere has no limit)", bits, _MAX_ML_BITS)
