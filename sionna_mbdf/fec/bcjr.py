"""A soft-in soft-out decoder for Sionna's convolutional codes."""

import copy
import functools
from typing import Any

import keras
import numpy as np
from keras import ops
from sionna.phy.fec.conv import ConvEncoder

from .. import backend
from ..backend import Tensor
from ..engines.tensor import batching
from ..engines.tensor.batching import Operand
from ..layers import checks
from ..layers import engine as engines
from ..layers.base import Layer, register
from ..layers.options import Setting
from .native import gradient_fn
from .native import trellis as native_trellis
from .tensor import trellis


def _code(encoder: Any) -> dict[str, Any]:
    """The arguments of a `ConvEncoder` whose codewords follow its trellis from state zero."""
    if not isinstance(encoder, ConvEncoder):
        raise TypeError(f"encoder must be a Sionna ConvEncoder, got {encoder!r}")
    allowed = "encoder must start in state zero and be terminated or not (no tail-biting)"
    if encoder.terminate not in (True, False):
        raise ValueError(f"{allowed}, got terminate={encoder.terminate!r}")
    polynomials = list(encoder.gen_poly)
    if len(polynomials[0]) < 2 or not all("1" in p for p in polynomials):
        raise ValueError(
            f"encoder must have memory and no zero polynomial, got gen_poly={polynomials}"
        )
    code = {
        "gen_poly": polynomials,
        "rsc": bool(encoder.trellis.rsc),
        "terminate": bool(encoder.terminate),
    }
    if type(encoder) is not ConvEncoder:  # Sionna has no tail-biting, but a subclass may add it
        message = backend.convert(np.eye(len(polynomials[0]) + 1), "float32")
        words = [backend.to_numpy(e(message)) for e in (copy.copy(encoder), ConvEncoder(**code))]
        if not np.array_equal(words[0], words[1]):
            raise ValueError(
                f"{allowed}, got a {type(encoder).__name__} whose codewords differ from "
                "those of ConvEncoder"
            )
    return code


@register
class SISOConvDecoder(Layer):
    r"""BCJR decoder that also returns the extrinsic LLRs of the coded bits.

    The extrinsic LLR of a coded bit is what all other inputs say about it through the code.
    It is what a detector needs as its prior in an iterative receiver. The layer is
    differentiable. LLRs are log P(1)/P(0) and saturate at ±1e6. `algorithm`, `hard_out` and
    `engine` can be assigned.

    Parameters
    ----------
    encoder : sionna.phy.fec.conv.ConvEncoder
        Recursive or not, terminated or not, of any rate 1/R.
    algorithm : "log", "map" or "maxlog"
        Exact MAP decoding, under either of Sionna's names, or its max-log approximation.
    hard_out : bool
        Return decisions on the information bits in place of their LLRs.
    precision : None, "single" or "double"
        `None` takes Sionna's global setting.
    engine : "auto", "native" or "tensor"
        Compiled CPU code or tensor operations. "auto" is native wherever that can serve.

    Input
    -----
    llr_ch : [...,n], float
        LLRs of the coded bits, with those of the termination.
    llr_a : optional, [...,k] or [...,n/R], float
        Prior LLRs of the information bits and, as for Sionna's `BCJRDecoder`, optionally of the
        encoder's input during the termination. The batch dimensions broadcast.

    Output
    ------
    [...,k], float
        A-posteriori LLRs of the information bits, or hard bits.
    [...,n], float
        Extrinsic LLRs of the coded bits; add `llr_ch` for the a-posteriori ones.

    Examples
    --------
    >>> encoder = ConvEncoder(gen_poly=("111", "101"), terminate=True)
    >>> decoder = SISOConvDecoder(encoder, "maxlog", hard_out=True)
    >>> llr = np.array([1, 1, 1, -1, 0, 1, -1, -1])  # the codeword of [1, 0], one bit erased
    >>> bits, extrinsic = decoder(llr)
    >>> np.array(bits).tolist(), float(extrinsic[4])
    ([1.0, 0.0], 4.0)
    """

    _real_inputs = ("llr_ch", "llr_a")

    algorithm = Setting(lambda name, value: checks.option(name, value, ("log", "map", "maxlog")))
    hard_out = Setting(checks.flag)
    engine = Setting(lambda _, value: engines.checked(value))

    def __init__(
        self,
        encoder: ConvEncoder,
        algorithm: str = "log",
        hard_out: bool = False,
        precision: str | None = None,
        *,
        engine: str = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        encoder = ConvEncoder(**encoder) if isinstance(encoder, dict) else encoder
        code = _code(encoder)
        self._config.add(encoder=code)
        self.algorithm, self.hard_out, self.engine = algorithm, hard_out, engine
        self._num_outputs = len(code["gen_poly"])
        self._tail = len(code["gen_poly"][0]) - 1 if code["terminate"] else 0
        target, output = encoder.trellis.to_nodes, encoder.trellis.op_by_fromnode
        self._trellis = trellis.Trellis(
            backend.to_numpy(target), backend.to_numpy(output), self._num_outputs
        )
        self._native_decoder = native_trellis.Decoder(self._trellis)

    @property
    def gen_poly(self) -> tuple[str, ...]:
        """The generator polynomials."""
        return tuple(self._config.values["encoder"]["gen_poly"])

    @property
    def terminate(self) -> bool:
        """Whether codewords end in state zero."""
        return self._config.values["encoder"]["terminate"]

    def _num_info_bits(self, n: int | None) -> int:
        return trellis.num_info_bits("the length of llr_ch", n, self._num_outputs, self._tail)

    def _check(self, llr_ch: Any, llr_a: Any = None) -> None:
        specs = {"llr_ch": (llr_ch.shape, ("n",))}
        k = self._num_info_bits(checks.shapes(specs).get("n"))
        if llr_a is None:
            return
        if tuple(llr_a.shape)[-1:] not in [(k,), (k + self._tail,), (None,)]:
            longer = f" or, with the tail, [...,{k + self._tail}]" * (self._tail > 0)
            raise ValueError(
                f"llr_a must have shape [...,k]{longer} with k={k}, got {list(llr_a.shape)}"
            )
        checks.shapes(specs | {"llr_a": (llr_a.shape, ("k",))})

    def call(self, llr_ch: Tensor, llr_a: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Decode; the class docstring gives the shapes."""
        n = llr_ch.shape[-1]
        k, steps = self._num_info_bits(n), n // self._num_outputs
        if llr_a is None:
            batch, prior = ops.shape(llr_ch)[:-1], ops.zeros_like(llr_ch[..., :steps])
        else:
            batch = batching.batch_shape([Operand(llr_ch, 1), Operand(llr_a, 1)])
            prior = ops.pad(llr_a, [(0, 0)] * (len(llr_a.shape) - 1) + [(0, self._tail)])
            prior = ops.broadcast_to(prior[..., :steps], (*batch, steps))
            llr_ch = ops.broadcast_to(llr_ch, (*batch, n))
        info, extrinsic = self._decode(
            ops.reshape(llr_ch, (-1, n)), ops.reshape(prior, (-1, steps))
        )
        info, extrinsic = ops.reshape(info, (*batch, k)), ops.reshape(extrinsic, (*batch, n))
        return ops.cast(info > 0, self._rdtype) if self.hard_out else info, extrinsic

    def _decode(self, coded: Tensor, prior: Tensor) -> list[Tensor]:
        n, summed = coded.shape[1], self.algorithm != "maxlog"
        k = self._num_info_bits(n)
        tensor_fn = functools.partial(trellis.decode, self._trellis, k=k, summed=summed)
        if not engines.use_native(self.engine, coded):
            return tensor_fn(coded, prior)
        native_fn = functools.partial(self._native_decoder, summed)
        outputs = [((ops.shape(coded)[0], size), self._rdtype) for size in (k, n)]
        backward = gradient_fn(native_fn, self._native_decoder.tape_bytes * prior.shape[1])
        return backend.on_host(native_fn, [coded, prior], outputs, tensor_fn, backward)

    def compute_output_spec(self, llr_ch: Any, llr_a: Any = None) -> tuple[keras.KerasTensor, ...]:
        """The shapes and dtypes of the outputs, for functional models."""
        batches = {"llr_ch": llr_ch.shape[:-1], "llr_a": () if llr_a is None else llr_a.shape[:-1]}
        batch, n = checks.broadcast(batches), llr_ch.shape[-1]
        sizes = self._num_info_bits(n), n
        return tuple(keras.KerasTensor((*batch, size), self._rdtype) for size in sizes)
