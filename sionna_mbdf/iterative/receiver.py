"""Iterative detection and decoding."""

import json
from collections.abc import Sequence
from typing import Any, Self

import keras

from .. import backend
from ..backend import Tensor
from ..layers import checks
from ..layers.base import Layer, is_symbolic, register
from ..ofdm.shapes import is_covariance
from . import decoders, detectors, saved_blocks
from .groups import Shape
from .interleavers import Interleaving
from .loop import Loop
from .plan import ReceiverPlan, is_nested
from .schedule import Schedule

# The arguments that are blocks, and have a config of their own.
_PARTS = ("detector", "decoder", "interleaver")
# The properties that `train_per_iteration` adds.
_LEARNED = ("beta", "feedback_weight")


def _option_property(name: str) -> Any:
    """A property whose new value is checked against the parts, acts and is saved."""

    def assign(receiver: "IterativeReceiver", value: Any) -> None:
        plan = receiver._plan.with_options(**{name: value})
        if receiver._schedule and plan.options["num_iter"] != receiver.num_iter:
            raise AttributeError(f"num_iter={value!r} cannot be assigned with train_per_iteration")
        receiver._plan = plan

    return property(lambda receiver: receiver._plan.options[name], assign, doc=f"`{name}`.")


def _schedule_property(name: str, doc: str) -> Any:
    """A property of the receiver's `Schedule`."""

    def schedule(receiver: "IterativeReceiver") -> Schedule:
        if receiver._schedule is None:
            raise AttributeError(f"{name} needs a receiver with train_per_iteration=True")
        return receiver._schedule

    return property(
        lambda receiver: getattr(schedule(receiver), name),
        lambda receiver, value: setattr(schedule(receiver), name, value),
        doc=doc,
    )


def _blocks(adapted: Any) -> Any:
    """The user's blocks behind one adapter or a list of them."""
    return tuple(x.block for x in adapted) if isinstance(adapted, list) else adapted.block


@register
class IterativeReceiver(Layer):
    r"""A detector and a decoder that exchange extrinsic information.

    The transmitter encodes, punctures, interleaves, appends any padding and maps. Each iteration
    detects with the decoder's last extrinsic LLRs as the prior, undoes those steps and decodes.
    The layer is differentiable if the decoder has soft output, and the detector's weights are its
    own. `num_iter`, and the options from `codewords` to `prior_clip` and `engine`, can be assigned.

    Parameters
    ----------
    detector
        Any detector with soft bit output and a `prior` argument: those of this package, Sionna's
        `MMSEPICDetector` and `MaximumLikelihoodDetector`, their OFDM forms, or a layer of yours.
    decoder
        One of `sionna_mbdf.fec`, or Sionna's `LDPC5GDecoder`, `LDPCBPDecoder` or `TBDecoder`. LDPC
        messages are kept from one iteration to the next. Sionna's `ViterbiDecoder` and
        `BCJRDecoder` serve a single pass. The decoder's `hard_out` decides between bits and LLRs.
        A list has one decoder per stream or, on an OFDM grid, per transmitter; `interleaver`,
        `puncturing` and `num_padding_bits` may then be lists too.
    interleaver : optional
        The transmitter's `RandomInterleaver`, `RowColumnInterleaver` or `Turbo3GPPInterleaver`,
        or the permutation p with which it sends `c[..., p]`. Sionna 1's `RandomInterleaver`
        permutes differently under XLA: compile both ends of the link or neither, or give p.
    num_iter : int, optional
        Passes through detector and decoder: by default 5, or 1 if either cannot iterate.
    codewords : None, "per_stream" or "across_streams"
        One codeword [...,K,n] on each stream, or one codeword [...,n] whose symbols are dealt
        to the streams in turn. By default the former, but a `TBDecoder` spans its layers.
    puncturing : optional
        Ones for the coded bits that are sent and zeros for the others, repeated along the
        codeword. For a convolutional code also a matrix with one row per polynomial.
    num_padding_bits : int
        Bits of any value after each interleaved codeword, which fill up its symbols.
    return_all : bool
        Return a list with the output of every iteration.
    return_tb_crc_status : bool
        With a `TBDecoder`, return the bits and whether each transport block's CRC holds.
    feedback : "extrinsic" or "posterior"
        Which of the decoder's LLRs become the prior. MMSE-PIC often does better with the latter.
    prior_clip : float
        Bound on the magnitude of the prior.
    num_bits_per_symbol, detector_is_extrinsic : optional
        For a detector of your own. By default its output is taken to be extrinsic.
    train_per_iteration : bool
        Add weights for each iteration after the first: its own β, which starts at the detector's,
        and a factor on its prior, which starts at 1. See `beta` and `feedback_weight`.
    engine : "auto", "native" or "tensor"
        What runs Sionna's LDPC decoders; "tensor" is their own code. This package's detectors and
        decoders have this option themselves.
    precision : None, "single" or "double"
        That of all parts, which must agree; `None` takes the decoder's.

    Input
    -----
    The detector's inputs without the prior, one by one or in a list, for the T vectors that
    carry a codeword:

    y [...,T,M], h [...,T,M,K], s [...,T,M,M]
        As far as the detector broadcasts, so do these.
    y [...,P+T,M], pilots [...,P,K]
        For an adaptive detector.
    y, h_hat, err_var, no
        For an OFDM detector. Then `...` is [batch_size,num_tx] and K is `num_streams_per_tx`.
    rv : optional, list of int
        For `fec.TBDecoder`, or an `LDPC5GDecoder` with `harq_mode=True`: the redundancy versions
        that were sent. Their bits follow each other, and count as one codeword of len(rv)·n bits.

    Output
    ------
    [...,K,k] for "per_stream" and [...,k] for "across_streams", float
        LLRs of the information bits, or hard bits; from `LDPCBPDecoder`, of the whole codeword.
        With a list of decoders or modulations, a list with [...,k] for each stream or, on a grid,
        with the usual shape and `num_tx=1` for each transmitter.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna.phy.fec.conv import ConvEncoder
    >>> from sionna.phy.mapping import Mapper
    >>> from sionna_mbdf import MBDFDetector, SISOConvDecoder
    >>> encoder = ConvEncoder(gen_poly=("111", "101"), terminate=True)
    >>> x = np.array(Mapper("qam", 2)(encoder(np.array([[1.0, 0, 1], [0, 1, 1]]))))
    >>> h = np.array([[1, 0.5], [0.5, 1]])
    >>> detector = MBDFDetector("bit", "app", 2, "qam", 2)
    >>> receiver = IterativeReceiver(detector, SISOConvDecoder(encoder, hard_out=True), num_iter=2)
    >>> np.array(receiver((h @ x).T, h, 0.1 * np.eye(2))).tolist()
    [[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]]
    """

    _real_inputs = ("err_var", "no")

    num_iter = _option_property("num_iter")
    codewords = _option_property("codewords")
    puncturing = _option_property("puncturing")
    num_padding_bits = _option_property("num_padding_bits")
    return_all = _option_property("return_all")
    return_tb_crc_status = _option_property("return_tb_crc_status")
    feedback = _option_property("feedback")
    prior_clip = _option_property("prior_clip")
    engine = _option_property("engine")
    beta = _schedule_property("beta", "β of each iteration, [num_iter,...]. Assign to set it.")
    feedback_weight = _schedule_property(
        "feedback_weight", "The factor on each prior, [num_iter−1]."
    )

    def __init__(
        self,
        detector: Any,
        decoder: Any,
        interleaver: Any = None,
        num_iter: int | None = None,
        *,
        codewords: str | None = None,
        puncturing: Any = None,
        num_padding_bits: int | Sequence[int] = 0,
        return_all: bool = False,
        return_tb_crc_status: bool = False,
        feedback: str = "extrinsic",
        prior_clip: float = 20.0,
        num_bits_per_symbol: int | Sequence[int] | None = None,
        detector_is_extrinsic: bool | None = None,
        train_per_iteration: bool = False,
        engine: str = "auto",
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        adapted = detectors.adapt(detector, num_bits_per_symbol, detector_is_extrinsic)
        is_list = isinstance(decoder, list | tuple) and len(decoder) > 0
        plan = ReceiverPlan(
            adapted,
            [*map(decoders.adapt, decoder)] if is_list else decoders.adapt(decoder),
            [*map(Interleaving, interleaver)]
            if is_nested(interleaver)
            else Interleaving(interleaver),
            num_iter=num_iter,
            codewords=codewords,
            puncturing=puncturing,
            num_padding_bits=num_padding_bits,
            return_all=return_all,
            return_tb_crc_status=return_tb_crc_status,
            feedback=feedback,
            prior_clip=prior_clip,
            engine=engine,
        )
        first = plan.mappings[0].decoder.block
        super().__init__(first.precision if precision is None else precision, **kwargs)
        self._plan = plan
        self._detector = detector if isinstance(detector, keras.layers.Layer) else None
        self._schedule = None
        if checks.flag("train_per_iteration", train_per_iteration):
            self._schedule = Schedule(self)
            self._config.add(train_per_iteration=True)
        for name in _PARTS:
            blocks = getattr(self, name)
            for i, part in enumerate(blocks if isinstance(blocks, tuple) else [blocks]):
                if not isinstance(part, keras.layers.Layer):
                    self._hold(f"{name}_{i}", part)
                elif name == "decoder" and part.weights:  # of a subclass
                    setattr(self, f"_decoder_{i}", part)
                if getattr(part, "precision", self.precision) != self.precision:
                    raise ValueError(
                        f"{name} must have precision={self.precision!r}, got {part.precision!r}"
                    )
        if not kwargs.get("trainable", True):
            self.trainable = False  # again, so that it reaches the detector
        self._config.add(
            num_bits_per_symbol=adapted.num_bits, detector_is_extrinsic=adapted.extrinsic
        )

    @property
    def detector(self) -> Any:
        """The detector, as it was given."""
        return self._plan.detector.block

    @property
    def decoder(self) -> Any:
        """The decoder as it was given, or a tuple of them."""
        return _blocks(self._plan.decoders)

    @property
    def interleaver(self) -> Any:
        """The interleaver, `None`, or a tuple of those."""
        return _blocks(self._plan.interleavers)

    @backend.layer_call
    def __call__(
        self, *inputs: Any, rv: Any = None, training: bool | None = None, **named: Any
    ) -> Any:
        names = self._plan.detector.names
        values = list(
            inputs[0] if len(inputs) == 1 and isinstance(inputs[0], list | tuple) else inputs
        )
        if sorted(named) != sorted(names[len(values) :]) or len(values) > len(names):
            raise TypeError(
                f"the inputs must be ({', '.join(names)}), as for the detector without its prior, "
                f"got {len(values)} by position and {list(named)} by name"
            )
        values += [named[name] for name in names[len(values) :]]
        pairs = zip(names, values, strict=True)
        values = [x if is_symbolic(x) else self._cast(k, x) for k, x in pairs]
        return super().__call__(values) if rv is None else super().__call__(values, rv=rv)

    def _is_real(self, name: str, value: Any) -> bool:
        return name in self._real_inputs and not (name == "no" and is_covariance(value))

    def _check(self, inputs: Sequence[Any], rv: Any = None) -> None:
        self._plan.detector.check(inputs)
        self._output_shapes(inputs, rv)

    def _output_shapes(self, inputs: Sequence[Any], rv: Any) -> list[Shape]:
        """`ReceiverPlan.output_shapes`, for an `rv` that may be symbolic."""
        if isinstance(rv, list):  # only its length counts here
            rv = [0 if is_symbolic(x) else x for x in rv]
        return self._plan.with_versions(rv).output_shapes(inputs)

    def _pack_outputs(self, results: Sequence[tuple[Any, Any]]) -> Any:
        """What one iteration returns, from each decoder's bits and CRC status."""
        bits, status = map(list, zip(*results, strict=True))
        outputs = (bits, status) if self._plan.groups.returns_list else results[0]
        return outputs if self.return_tb_crc_status else outputs[0]

    def call(self, inputs: Sequence[Tensor], rv: Any = None) -> Any:
        """Detect and decode; the class docstring gives the shapes."""
        with backend.scope(inputs[0]):
            inputs = [backend.follow(x, inputs[0]) for x in inputs]
            plan = self._plan.with_versions(rv)
            loop = Loop(plan, plan.output_shapes(inputs), self._rdtype, self._schedule)
            outputs = loop.run(inputs, self.weights)
            kept = range(self.num_iter) if self.return_all else [-1]
            results = [self._pack_outputs(loop.results(outputs[i])) for i in kept]
            return results if self.return_all else results[0]

    def compute_output_spec(self, inputs: Sequence[Any], rv: Any = None) -> Any:
        """The shapes and dtypes of the output, for functional models."""

        def spec(shape: Shape) -> tuple[keras.KerasTensor, keras.KerasTensor]:
            return keras.KerasTensor(shape, self._rdtype), keras.KerasTensor(shape[:-1], "bool")

        shapes = self._output_shapes(inputs, rv)
        specs = [self._pack_outputs([spec(x) for x in shapes]) for _ in range(self.num_iter)]
        return specs if self.return_all else specs[-1]

    def get_config(self) -> dict[str, Any]:
        """The arguments that build this layer again, with its detector, decoder and interleaver."""
        parts = {name: saved_blocks.serialize(getattr(self, name)) for name in _PARTS}
        options = json.loads(json.dumps(super().get_config() | self._plan.options))  # no tuples
        for name in _LEARNED if self._schedule else ():
            if (value := getattr(self, name)) is not None:
                options[name] = backend.to_numpy(value).tolist()
        return options | parts

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """Undo `get_config`."""
        arguments = config | {name: saved_blocks.deserialize(config[name]) for name in _PARTS}
        learned = {name: arguments.pop(name) for name in _LEARNED if name in config}
        receiver = cls(**arguments)
        for name, value in learned.items():
            setattr(receiver, name, value)
        return receiver
