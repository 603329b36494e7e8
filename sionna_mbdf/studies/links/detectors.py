"""Builds a chosen detector for a link, with soft bit output."""

import functools
import importlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from keras import ops
from sionna.phy import mimo
from sionna.phy.mapping import Demapper

from ... import backend
from ...backend import Tensor
from ...backend.sionna_kbest import k_best
from ...fec.selection import padded
from ...layers import checks
from ...layers.detector import is_extrinsic
from ..sweeps.counts import LLR_CLIP
from . import own
from .choices import KINDS, MIXING, SIONNA, Choice
from .settings import LinkSettings

Detect = Callable[..., Tensor]

_MAX_ML_BITS = 16  # in a vector
_MAX_ML_NUMBERS = 2**28  # Largest number of values that Sionna's ML detector may hold.
_MAX_KBEST_NUMBERS = 2**25  # The same for K-Best, which then runs on pieces of the batch.
# The arguments that the link decides, and that are no options.
_FIXED = {"output", "num_streams", "constellation_type", "num_bits_per_symbol", "constellation"}
_FIXED |= {"hard_out", "precision", "device", "list2llr", "kwargs"}


def link_arguments(streams: int, num_bits: int | list[int]) -> dict[str, Any]:
    """The arguments of Sionna's detectors that the link decides."""
    return {
        "output": "bit",
        "demapping_method": "app",
        "num_streams": streams,
        "constellation_type": "qam",
        "num_bits_per_symbol": num_bits,
    }


def class_of(kind: str) -> Any:
    """The class of a built-in detector."""
    return getattr(importlib.import_module(KINDS[kind].module), KINDS[kind].name)


def modes(choice: Choice) -> tuple[str, ...]:
    """The modes worth timing. Sweeps use the first, so that counts never depend on a clock."""
    if backend.TORCH:
        return ("eager",)
    if choice.source is not None:
        return backend.MODES
    choice = choice.as_detector()
    return ("xla",) if choice.options.get("engine") == "tensor" else KINDS[choice.kind].modes


class Detector:
    """A built detector as a function of `(y, h, s, prior=None)` to extrinsic LLRs [V,K,m].

    Attributes
    ----------
    layer : the Keras layer, the Sionna block or the user's function
    takes_prior : bool
    """

    def __init__(self, choice: Choice, link: LinkSettings) -> None:
        self.choice, self._link = choice, link
        self._locate_errors = functools.partial(
            own.locate_errors, choice.source, f"detector {choice.kind}"
        )
        common = link_arguments(link.streams, link.stream_bits if link.mixed else link.num_bits)
        # A tuned clip is applied afterwards.
        options = choice.options | ({"llr_clip": LLR_CLIP} if choice.tuned else {})
        if choice.source is None:
            self.layer = _built_in(choice.kind, options, common, link)
        else:
            with self._locate_errors():
                offered = common | {"hard_out": False, "num_antennas": link.antennas}
                self.layer = _own(choice.source.load(), options, offered)
        prior = own.call_parameters(self.layer).get("prior")
        self.takes_prior = prior is not None
        self._needs_prior = prior is not None and prior.default is prior.empty
        self._posterior = not is_extrinsic(self.layer)
        self._posterior |= options.get("extrinsic", getattr(self.layer, "extrinsic", True)) is False
        self._piece = link.vectors if choice.source else _piece(choice, link, link.vectors)

    def __call__(self, y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None = None) -> Tensor:
        """The LLRs."""
        shape = y.shape[0], self._link.streams, self._link.num_bits
        real = backend.dtype_of(y).replace("complex64", "float32").replace("complex128", "float64")
        if prior is None and self._needs_prior:
            prior = backend.follow(backend.convert(np.zeros(shape), real), y)
        inputs, named = [y, h, s], {} if prior is None else {"prior": prior}
        if self.choice.source is None:
            llr = self.layer(*inputs, **named)
        else:
            with self._locate_errors():
                # Copies, since the other detectors get the same tensors.
                llr = self.layer(*(x + 0 for x in inputs), **{k: x + 0 for k, x in named.items()})
            returned = tuple(getattr(llr, "shape", ()))
            fits = len(returned) == 3 and all(
                a in (b, None) for a, b in zip(returned, shape, strict=True)
            )
            if not fits or not backend.dtype_of(llr).startswith(("float", "bfloat")):
                what = (
                    f"{backend.dtype_of(llr)} {list(returned)}" if returned else type(llr).__name__
                )
                raise ValueError(
                    f"detector {self.choice.kind} must return real LLRs "
                    f"[vectors,num_streams,num_bits_per_symbol] = {list(shape)}, got {what}"
                )
            llr = backend.follow(backend.convert(llr, real), y)
        return llr - prior if self._posterior and prior is not None else llr

    def compiled(self, mode: str) -> Detect:
        """This function in `mode`, over pieces of the batch if the whole would not fit."""
        detect = backend.compiled(lambda *inputs: self(*inputs), mode)

        def in_pieces(*inputs: Tensor) -> Tensor:
            size, total = self._piece, inputs[0].shape[0]
            if total <= size:
                return detect(*inputs)
            # The last piece overlaps the one before it, so that one shape is compiled.
            starts = [(min(i, total - size), i) for i in range(0, total, size)]
            parts = [detect(*(x[a : a + size] for x in inputs))[i - a :] for a, i in starts]
            with backend.scope(parts[0]):
                return ops.concatenate(parts)

        return in_pieces

    def check(self, llr: Tensor) -> None:
        """Refuse hard bits from the user's code, which would count as LLRs that never favour 0."""
        if self.choice.source is not None:
            values = backend.to_numpy(llr)
            if values.max() == 1 and values.min() == 0 and np.isin(values, (0, 1)).all():
                raise ValueError(
                    f"detector {self.choice.kind} must return LLRs log P(1)/P(0), got only 0 and "
                    "1; for hard decisions return 2 * bits - 1"
                )


def _built_in(
    kind: str, options: dict[str, Any], common: dict[str, Any], link: LinkSettings
) -> Any:
    build, sionnas = class_of(kind), KINDS[kind].module == SIONNA
    parameters = list(inspect.signature(build.__init__).parameters)[1:]
    parameters += ["llr_clip"] * (kind == "kbest")
    allowed = [name for name in parameters if name not in _FIXED]
    for name in options:
        # Sionna ignores options it does not know; the layers here refuse them.
        if sionnas or name in _FIXED:
            checks.option(f"an option of {kind}", name, allowed)
    common = {name: value for name, value in common.items() if name in parameters}
    arguments = common | dict(KINDS[kind].defaults) | options
    if link.mixed:
        checks.option("detector (for a modulation per stream)", kind, MIXING)
    if not sionnas:
        return build(**arguments)
    _check_sionnas(kind, arguments, link)
    try:
        if link.mixed:
            return _linear(arguments["equalizer"], arguments["demapping_method"], link.stream_bits)
        return (k_best if kind == "kbest" else build)(**arguments)
    except (AssertionError, ValueError, TypeError) as error:
        raise ValueError(f"Sionna cannot build {kind} with {arguments}: {error}") from None


def _check_sionnas(kind: str, arguments: Mapping[str, Any], link: LinkSettings) -> None:
    for name in {"k", "l", "num_iter"} & set(arguments):
        checks.count(f"{name} of {kind}", arguments[name])
    if "llr_clip" in arguments:
        checks.number(f"llr_clip of {kind} (or 'best')", arguments["llr_clip"], 0, above=True)
    if kind == "kbest" or arguments.get("equalizer") == "zf":
        checks.count(f"streams (for {kind})", link.streams, link.antennas, why="the antennas")
    if kind == "kbest":
        paths = min(arguments["k"], 2 ** sum(link.stream_bits))
        most = _MAX_KBEST_NUMBERS // (link.streams << link.num_bits)
        checks.count("k of kbest", paths, most, why="so that one vector's paths fit in memory")
    if kind == "ml":
        bits = link.streams * link.num_bits
        checks.count("bits per vector (for ml; sphere has no limit)", bits, _MAX_ML_BITS)
        numbers = link.vectors * link.antennas * 2**bits
        if numbers > _MAX_ML_NUMBERS:
            raise ValueError(
                f"ml would hold {numbers:.1e} numbers per batch, and at most "
                f"{_MAX_ML_NUMBERS:.1e} are allowed; lower batch_size from {link.batch_size}, "
                "or use sphere"
            )


def _piece(choice: Choice, link: LinkSettings, vectors: int) -> int:
    """How many vectors to detect at once. K-Best holds every extension of every path."""
    if choice.kind != "kbest":
        return vectors
    paths = min((dict(KINDS["kbest"].defaults) | choice.options)["k"], 2 ** sum(link.stream_bits))
    most = _MAX_KBEST_NUMBERS // (paths * link.streams << link.num_bits)
    return -(-vectors // -(-vectors // most))


def _linear(equalizer: str, method: str, bits: list[int]) -> Detect:
    """Sionna's linear detector from its parts, with a demapper for each stream."""
    checks.option("equalizer", equalizer, ("lmmse", "zf", "mf"))
    equalize = getattr(mimo, f"{equalizer}_equalizer")
    demappers = [Demapper(method, "qam", m) for m in bits]

    def detect(y: Tensor, h: Tensor, s: Tensor) -> Tensor:
        x, no = equalize(y, h, s)
        llrs = [demap(x[:, k : k + 1], no[:, k : k + 1]) for k, demap in enumerate(demappers)]
        with backend.scope(y):
            return ops.stack([padded(llr, max(bits)) for llr in llrs], axis=1)

    return detect


def _own(target: Any, options: dict[str, Any], offered: dict[str, Any]) -> Callable[..., Tensor]:
    """Call a class or a factory with those of the `offered` arguments that it names."""
    builds = inspect.isclass(target) or inspect.isroutine(target)
    if not builds and not isinstance(target, functools.partial):
        if options:
            raise ValueError(f"options are for a class or a function, got {options} for {target!r}")
        return target
    wanted = _wanted(target, offered)
    arguments = {name: offered[name] for name in wanted} | options
    if not own.is_factory(target):
        return functools.partial(target, **arguments)
    try:
        inspect.signature(target).bind(**arguments)
    except TypeError as error:
        raise ValueError(
            f"detector {getattr(target, '__name__', target)} cannot be built: {error}. It is given "
            f"those of {', '.join(offered)} that it names, and any OPTION=VALUE after its name. "
            "A whole receiver belongs among the receivers"
        ) from None
    detector = target(**arguments)
    if not callable(detector):
        raise ValueError(f"{target!r} must give a function of (y, h, s), got {detector!r:.80}")
    return detector


def _wanted(target: Any, offered: Mapping[str, Any]) -> list[str]:
    """The offered names in a signature, or in the one to which it only passes its keywords."""
    bases = target.__mro__[:-1] if inspect.isclass(target) else ()
    chain = [vars(base)["__init__"] for base in bases if "__init__" in vars(base)]
    for function in chain if bases else [target]:
        parameters = inspect.signature(function).parameters.values()
        named = [p.name for p in parameters if p.name in offered]
        if named or not any(p.kind is p.VAR_KEYWORD for p in parameters):
            fixed = getattr(target, "keywords", {})
            return [name for name in named if name not in fixed]
    return [] if len(chain) != 1 and bases else list(link_arguments(1, 1))
