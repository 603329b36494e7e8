"""A fast decoder for Sionna's 5G LDPC codes."""

import functools
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops
from sionna.phy.fec.ldpc import LDPC5GEncoder

from .. import backend
from ..backend import Tensor, sionna_blocks
from ..layers import checks
from ..layers import engine as engines
from ..layers.base import Layer, register
from ..layers.options import Setting
from . import check_node
from .dtypes import SionnaDtypes
from .lifting import CORE_ROWS, LiftedCode, Options, lift, sent_nodes
from .native import gradient_fn
from .native import layered as native
from .standard import as_number
from .tensor import layered

LLR_MAX = 20.0  # as in Sionna's decoders
NO_LIMIT = 1e6  # stands for `llr_max=None`


def refuse(**options: tuple[Any, Any]) -> None:
    """Refuse unsupported options of Sionna's. Each is given as (value, the only allowed value)."""
    for name, (value, only) in options.items():
        empty = only is None and isinstance(value, list | tuple) and not value
        if not (empty or (isinstance(value, type(only)) and value == only)):
            raise ValueError(
                f"{name} must be {only!r} in this decoder, got {value!r}; use Sionna's for that"
            )


def _integer(value: Any) -> Any:
    """A whole number in a tensor, as Sionna takes and `torch.compile` passes it, as an `int`."""
    number = as_number(value)
    return int(number) if number is not value and not number % 1 else value


def redundancy_versions(rv: Any, harq_mode: bool = True) -> tuple[int, ...]:
    """The checked argument `rv`."""
    if rv is None:
        return (0,)
    if not harq_mode:
        raise ValueError(f"rv needs an LDPC5GDecoder with harq_mode=True, got rv={rv!r}")
    if not isinstance(rv, Sequence | np.ndarray) or not len(rv):
        raise TypeError(f"rv must be a list of one or more redundancy versions, got {rv!r}")
    return tuple(checks.count("each entry of rv", _integer(x), 3, least=0) for x in rv)


def decode(
    code: LiftedCode, wanted: np.ndarray, options: Options, engine: str, *inputs: Tensor
) -> list[Tensor]:
    """`tensor.layered.decode` on either engine."""
    tensor_fn = functools.partial(layered.decode, code, wanted, options)
    if not engines.use_native(engine, inputs[0]):
        return tensor_fn(*inputs)
    sizes = len(wanted), *(x.shape[1] for x in inputs[1:])
    outputs = [((ops.shape(inputs[0])[0], size), backend.dtype_of(inputs[0])) for size in sizes]
    native_fn = functools.partial(native.decode, code.tables, wanted, options)
    tape = native.TAPE_BYTES * code.state_sizes[1] * options.num_iter
    return backend.on_host(native_fn, inputs, outputs, tensor_fn, gradient_fn(native_fn, tape))


class _Codes:
    """An encoder and its tables by redundancy versions, in an object that Keras does not track."""

    def __init__(self, encoder: LDPC5GEncoder) -> None:
        self.encoder, self._known = encoder, {(0,): lift(encoder)}

    def __getitem__(self, rv: Any) -> LiftedCode:
        if rv not in self._known:
            self._known[rv] = lift(self.encoder, rv)
        return self._known[rv]


@register
class LDPC5GDecoder(SionnaDtypes, Layer):
    r"""Layered belief propagation that stands in for Sionna's `LDPC5GDecoder`.

    It updates the rows of the base graph in turn, where Sionna's default is flooding, and leaves
    a codeword once all its checks hold. A codeword with a NaN comes out as NaN, also with
    `hard_out`. The soft output is differentiable. `cn_update`, `hard_out`, `return_infobits`,
    `num_iter`, `llr_max`, `early_stop` and `engine` can be assigned.

    Parameters
    ----------
    encoder : sionna.phy.fec.ldpc.LDPC5GEncoder
    cn_update : "boxplus-phi", "boxplus", "minsum" or "offset-minsum"
        The first two are one piecewise linear approximation, on a check's four weakest inputs.
    vn_update, cn_schedule, v2c_callbacks, c2v_callbacks, return_state
        Only the defaults. `IterativeReceiver` keeps the state by itself.
    hard_out : bool
        Return bits in place of LLRs.
    return_infobits : bool
        Return the information bits, or else the n bits that were sent (of redundancy version 0).
    num_iter : int
        The most iterations for a codeword.
    llr_max : float or None
        Bound on the input, the checks' messages and the output.
    prune_pcm : bool
        Changes only `pcm` and its sizes. Decoding always leaves out the rows whose parity bits
        were not sent.
    harq_mode : bool
        Take `rv` in the call.
    precision : None, "single" or "double"
        `None` takes Sionna's global setting.
    early_stop : bool
        If false, run all iterations, so that the LLRs of a decoded codeword grow to `llr_max`.
    engine : "auto", "native" or "tensor"
        Compiled CPU code or tensor operations. "auto" is native wherever that can serve.

    Input
    -----
    llr_ch : [...,n], or [...,len(rv),n], float
        LLRs log P(1)/P(0) of the bits that were sent.
    rv : optional, list of int
        The redundancy version, from 0 to 3, of each transmission.
    num_iter : optional, int
        For this call only.

    Output
    ------
    [...,k] or [...,n], float
        Bits, or a-posteriori LLRs.

    Examples
    --------
    >>> encoder = LDPC5GEncoder(20, 48)
    >>> bits = np.arange(20.0)[None] % 2
    >>> llr = 4 * np.array(encoder(bits)) - 2
    >>> llr[0, 5] *= -1
    >>> np.array_equal(LDPC5GDecoder(encoder)(llr), bits)
    True
    """

    _real_inputs = ("llr_ch",)

    cn_update = Setting(lambda name, value: checks.option(name, value, check_node.NUM_INPUTS))
    hard_out = Setting(checks.flag)
    return_infobits = Setting(checks.flag)
    num_iter = Setting(lambda name, value: checks.count(name, value, least=0))
    llr_max = Setting(lambda name, x: x if x is None else checks.number(name, x, 0, above=True))
    early_stop = Setting(checks.flag)
    engine = Setting(lambda _, value: engines.checked(value))

    def __init__(
        self,
        encoder: LDPC5GEncoder,
        cn_update: str = "boxplus-phi",
        vn_update: str = "sum",
        cn_schedule: str = "layered",
        hard_out: bool = True,
        return_infobits: bool = True,
        num_iter: int = 20,
        llr_max: float | None = LLR_MAX,
        v2c_callbacks: None = None,
        c2v_callbacks: None = None,
        prune_pcm: bool = True,
        return_state: bool = False,
        harq_mode: bool = False,
        precision: str | None = None,
        *,
        early_stop: bool = True,
        engine: str = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        if isinstance(encoder, dict):
            encoder = LDPC5GEncoder(**encoder, precision=self.precision)
        if not isinstance(encoder, LDPC5GEncoder):
            raise TypeError(f"encoder must be a Sionna LDPC5GEncoder, got {encoder!r}")
        refuse(vn_update=(vn_update, "sum"), cn_schedule=(cn_schedule, "layered"))
        refuse(v2c_callbacks=(v2c_callbacks, None), c2v_callbacks=(c2v_callbacks, None))
        refuse(return_state=(return_state, False))
        self._config.add(prune_pcm=checks.flag("prune_pcm", prune_pcm))
        self.cn_update, self.hard_out, self.return_infobits = cn_update, hard_out, return_infobits
        self.num_iter, self.llr_max = num_iter, llr_max
        self.early_stop, self.engine = early_stop, engine
        self.harq_mode = checks.flag("harq_mode", harq_mode)
        self._config.add(encoder=sionna_blocks.ldpc_code(encoder), harq_mode=self.harq_mode)
        self._codes = _Codes(encoder)

    @property
    def encoder(self) -> LDPC5GEncoder:
        """The encoder, as it was given."""
        return self._codes.encoder

    @property
    def num_vns(self) -> int:
        """The number of variable nodes: with `prune_pcm`, up to the last that is sent."""
        code = self.encoder
        if self.harq_mode or not self._config.values["prune_pcm"]:
            return int(code.n_ldpc)
        return int(max(code.k_ldpc + CORE_ROWS * code.z, sent_nodes(code).max() + 1))

    @property
    def n(self) -> int:
        """As in Sionna, `num_vns`. The number of bits that are sent is `encoder.n`."""
        return self.num_vns

    @property
    def num_cns(self) -> int:
        """The number of check nodes."""
        return self.num_vns - int(self.encoder.k_ldpc)

    @property
    def coderate(self) -> float:
        """The rate of `pcm`. That of the bits that are sent is `encoder.coderate`."""
        return int(self.encoder.k_ldpc) / self.num_vns

    @property
    def pcm(self) -> Any:
        """The sparse parity-check matrix [num_cns,num_vns], as Sionna's default decoder has it."""
        return self.encoder.pcm[: self.num_cns, : self.num_vns]

    @property
    def num_edges(self) -> int:
        """The number of ones in `pcm`."""
        return int(self.pcm.nnz)

    @property
    def return_state(self) -> bool:
        """Always false."""
        return False

    def _output_shape(self, shape: Sequence[Any], rv: Any) -> tuple[Any, ...]:
        """As in Sionna, a single redundancy version may come with or without its axis."""
        count, code = 1 if rv is None else len(rv), self.encoder
        stacked = count > 1 or (self.harq_mode and len(shape) > 2 and shape[-2] == 1)
        axes, sizes = (("len(rv)", "n"), {"len(rv)": count}) if stacked else (("n",), {})
        checks.shapes({"llr_ch": (shape, axes)}, n=code.n, **sizes)
        return (*shape[: -len(axes)], code.k if self.return_infobits else code.n)

    def _check(
        self, llr_ch: Any, rv: Any = None, num_iter: Any = None, msg_v2c: Any = None
    ) -> None:
        refuse(msg_v2c=(msg_v2c, None))
        if not any(isinstance(x, keras.KerasTensor) for x in keras.tree.flatten(rv)):
            redundancy_versions(rv, self.harq_mode)
        self._output_shape(tuple(llr_ch.shape), rv)

    def call(
        self, llr_ch: Tensor, *, rv: Any = None, num_iter: Any = None, msg_v2c: None = None
    ) -> Tensor:
        """Decode; the class docstring gives the shapes."""
        versions, options = redundancy_versions(rv, self.harq_mode), self._options()
        if num_iter is not None:
            num_iter = checks.count("num_iter", _integer(num_iter), least=0)
            options = options._replace(num_iter=num_iter)
        code, shape = self._codes[versions], self._output_shape(tuple(llr_ch.shape), rv)
        wanted = code.message if self.return_infobits else code.codeword
        llr = ops.reshape(llr_ch, (-1, len(code.tables.sent)))
        (decoded,) = decode(code, wanted, options, self.engine, llr)
        decoded = ops.reshape(decoded, (*ops.shape(llr_ch)[: len(shape) - 1], shape[-1]))
        return ops.stop_gradient(decoded) if options.hard else decoded

    def _options(self) -> Options:
        limit = min(self.llr_max or NO_LIMIT, NO_LIMIT)
        return Options(self.cn_update, self.num_iter, limit, self.early_stop, self.hard_out)

    def compute_output_spec(self, llr_ch: Any, rv: Any = None, **_: Any) -> keras.KerasTensor:
        """The shape and dtype of the output, for functional models."""
        return keras.KerasTensor(self._output_shape(llr_ch.shape, rv), self._rdtype)
