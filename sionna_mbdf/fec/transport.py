"""A fast decoder for 5G transport blocks: Sionna's, and those of the standard."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import keras
import numpy as np
from keras import ops
from sionna.phy.nr import TBEncoder

from .. import backend
from ..backend import Tensor, sionna_blocks
from ..layers import checks
from ..layers import engine as engines
from ..layers.base import Layer, register
from ..layers.options import Setting
from . import check_node, transport_block
from .dtypes import SionnaDtypes
from .ldpc import LLR_MAX, redundancy_versions, refuse
from .lifting import Options
from .native import transport as native
from .segmentation import Segmentation
from .tensor import transport
from .transport_block import TransportBlock


class _Parts:
    """The encoder and its tables, in an object that Keras does not track."""

    def __init__(self, encoder: TBEncoder | None, block: TransportBlock) -> None:
        self.encoder, self.block, self._known = encoder, block, dict[int, Segmentation]()

    def segmentation(self, num_versions: int) -> Segmentation:
        if num_versions not in self._known:
            self._known[num_versions] = Segmentation(self.block, num_versions)
        return self._known[num_versions]


@register
class TBDecoder(SionnaDtypes, Layer):
    r"""Stands in for Sionna's `TBDecoder`, with the algorithm of this package's `LDPC5GDecoder`.

    It follows the given encoder. `from_standard` builds one that follows TS 38.212 and needs none.
    A code block with a NaN comes out as NaN, and its transport block fails the CRC.

    Parameters
    ----------
    encoder : sionna.phy.nr.TBEncoder
    num_bp_iter : int
        The most iterations for a code block. It can be assigned.
    cn_update, vn_update, precision, engine
        As for `LDPC5GDecoder`.

    Input
    -----
    inputs : [...,n], or [...,len(rv),n] with `rv`, float
        LLRs log P(1)/P(0) of the bits that were sent. With several transmitters, `...` ends in
        `num_tx`.
    rv : optional, list of int
        The redundancy version, from 0 to 3, of each transmission. They are combined.

    Output
    ------
    [...,k], float
        The bits of the transport blocks.
    [...], bool
        Whether the CRC of each holds.
    """

    _real_inputs = ("inputs",)

    num_bp_iter = Setting(lambda name, value: checks.count(name, value, least=0))

    def __init__(
        self,
        encoder: TBEncoder,
        num_bp_iter: int = 20,
        cn_update: str = "boxplus-phi",
        vn_update: str = "sum",
        precision: str | None = None,
        *,
        engine: str = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        refuse(vn_update=(vn_update, "sum"))
        self.num_bp_iter, self.engine = num_bp_iter, engines.checked(engine)
        self.cn_update = checks.option("cn_update", cn_update, check_node.NUM_INPUTS)
        # A config holds the arguments of `from_standard`, or else those of Sionna's encoder.
        if isinstance(encoder, dict) and "standard" in encoder:
            code = {"standard": transport_block.check_grant(encoder["standard"])}
            self._code = _Parts(None, transport_block.of_grant(code["standard"]))
        else:
            if isinstance(encoder, dict):
                encoder = TBEncoder(**encoder, precision=self.precision)
            if not isinstance(encoder, TBEncoder):
                raise TypeError(f"encoder must be a Sionna TBEncoder, got {encoder!r}")
            code = sionna_blocks.transport_code(encoder)
            self._code = _Parts(encoder, transport_block.of_encoder(encoder))
        self.k = self.tb_size = self._code.block.tb_size
        self.n = self._code.block.n
        self._config.add(encoder=code, cn_update=cn_update, engine=engine)

    @classmethod
    def from_standard(
        cls,
        tb_size: int,
        num_coded_bits: int,
        target_coderate: float,
        num_bits_per_symbol: int,
        num_layers: int = 1,
        n_rnti: int | Sequence[int] = 1,
        n_id: int | Sequence[int] = 1,
        use_scrambler: bool = True,
        buffer_size: int | None = None,
        **options: Any,
    ) -> Self:
        """The decoder of a shared channel, coded as in TS 38.212 §6.2.

        Parameters
        ----------
        tb_size : int
            The size without the CRC, such as `standard.transport_block_size` gives.
        num_coded_bits : int
            The number G of bits in one transmission, over all layers.
        target_coderate : float
            The rate of the MCS, which chooses the base graph.
        num_bits_per_symbol, num_layers : int
        n_rnti, n_id : int, or lists with one for each user
            They seed the scrambler (TS 38.211 §6.3.1.1).
        use_scrambler : bool
        buffer_size : optional, int
            The limit N_cb on each code block's circular buffer (TS 38.212 §5.4.2.1).
        num_bp_iter, cn_update, precision, engine, name
            As for the constructor.

        Examples
        --------
        >>> decoder = TBDecoder.from_standard(24, 288, 120 / 1024, 2, use_scrambler=False)
        >>> bits, holds = decoder(np.full((2, 288), -1.0), rv=[0, 2])
        >>> tuple(bits.shape), bool(holds)
        ((24,), True)
        """
        grant = {
            "tb_size": tb_size,
            "num_coded_bits": num_coded_bits,
            "target_coderate": target_coderate,
            "num_bits_per_symbol": num_bits_per_symbol,
            "num_layers": num_layers,
            "n_rnti": n_rnti,
            "n_id": n_id,
            "use_scrambler": use_scrambler,
            "buffer_size": buffer_size,
        }
        return cls({"standard": grant}, **options)

    @property
    def encoder(self) -> TBEncoder | None:
        """The encoder as it was given, or `None` for a decoder from `from_standard`."""
        return self._code.encoder

    def _options(self) -> Options:
        return Options(self.cn_update, self.num_bp_iter, LLR_MAX, early_stop=True, hard=True)

    def _check(self, inputs: Any, rv: Any = None) -> None:
        shape = tuple(inputs.shape)
        if rv is None:
            checks.shapes({"inputs": (shape, ("n",))}, n=self.n)
        else:
            if not any(isinstance(x, keras.KerasTensor) for x in keras.tree.flatten(rv)):
                redundancy_versions(rv)
            checks.shapes({"inputs": (shape, ("len(rv)", "n"))}, n=self.n, **{"len(rv)": len(rv)})
            shape = (*shape[:-2], self.n)
        self._code.block.check_transmitters(shape)

    def call(self, inputs: Tensor, rv: Any = None) -> tuple[Tensor, Tensor]:
        """Decode; the class docstring gives the shapes."""
        versions, options, block = redundancy_versions(rv), self._options(), self._code.block
        llr = ops.stop_gradient(inputs)
        if rv is not None:
            llr = ops.reshape(llr, (*backend.shape_of(llr)[:-2], len(versions) * self.n))

        def tensor_fn(x: Tensor) -> list[Tensor]:
            parts = self._code.segmentation(len(versions))
            return transport.decode(parts, versions, options, x, soft=False)

        if engines.use_native(self.engine, llr):
            batch = backend.shape_of(llr)[:-1]
            outputs = [((*batch, block.k), self._rdtype), (batch, "bool")]
            native_fn = functools.partial(native.decode, block, versions, options)
            bits, holds = backend.on_host(native_fn, [llr], outputs, tensor_fn)
        else:
            bits, holds = tensor_fn(llr)
        return bits, holds

    def _versions_of(self, shape: Sequence[int | None], rv: Any) -> tuple[int, ...]:
        """The checked `rv`, for LLRs that must be [B,num_tx,len(rv)·n]."""
        versions = redundancy_versions(rv)
        expected = self._code.block.num_tx, len(versions) * self.n
        if len(shape) != 3 or shape[2] != expected[1] or expected[0] not in (1, shape[1]):
            raise ValueError(
                f"llr must have shape [B,num_tx,len(rv)·n] with (num_tx, len(rv)·n) = {expected}, "
                f"got {list(shape)}"
            )
        return versions

    def on_arrays(
        self, llr: np.ndarray, rv: Sequence[int] = (0,), soft: bool = False
    ) -> tuple[np.ndarray, ...]:
        """Decode NumPy LLRs [B,num_tx,len(rv)·n] on the native engine, from any thread.

        Returns the bits [B,num_tx,k] in the dtype of `llr`, and whether each CRC holds. With
        `soft` there follow, in the shape, order and scrambling of `llr`, the a-posteriori LLRs,
        which have no bound, and the extrinsic ones: those less the input, clipped to ±20.
        """
        if not isinstance(llr, np.ndarray) or llr.dtype not in (np.float32, np.float64):
            kind = getattr(llr, "dtype", type(llr).__name__)
            raise TypeError(f"llr must be a NumPy array of float32 or float64, got {kind}")
        versions, block, batch = self._versions_of(llr.shape, rv), self._code.block, llr.shape[:2]
        bits, holds = np.empty((*batch, block.k), llr.dtype), np.empty(batch, bool)
        llrs = np.empty((2, *llr.shape), llr.dtype) if soft else None
        native.decode(
            block, versions, self._options(), np.ascontiguousarray(llr), bits, holds, llrs
        )
        return (bits, holds) if llrs is None else (bits, holds, *llrs)

    def on_tensors(
        self, llr: Tensor, rv: Sequence[int] = (0,), soft: bool = False
    ) -> tuple[Tensor, ...]:
        """`on_arrays` on the tensor engine. The soft output is differentiable."""
        versions = self._versions_of(tuple(llr.shape), rv)
        parts = self._code.segmentation(len(versions))
        with backend.scope(llr):
            return tuple(transport.decode(parts, versions, self._options(), llr, soft))

    def compute_output_spec(
        self, inputs: Any, rv: Any = None
    ) -> tuple[keras.KerasTensor, keras.KerasTensor]:
        """The shapes and dtypes of the outputs, for functional models."""
        batch, k = inputs.shape[: -1 if rv is None else -2], self._code.block.k
        return keras.KerasTensor((*batch, k), self._rdtype), keras.KerasTensor(batch, "bool")
