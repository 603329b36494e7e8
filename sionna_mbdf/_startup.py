"""What happens when the package is imported. No backend is loaded yet, so `--help` stays quick.

An import hook waits for Keras. It selects the backend that Sionna needs, and then registers a
placeholder for each class that a saved model may name. The classes themselves cannot be imported
at that moment, because Sionna may be half-way through its own import of Keras.
"""

import importlib
import os
import random
import sys
from importlib.machinery import ModuleSpec
from typing import Any

_PACKAGE = __name__.rpartition(".")[0]

# The classes that the package itself exports, and the module of each.
HOMES = {
    "AdaptiveMBDFDetector": "adaptive",
    "DecisionDirectedDetector": "adaptive",
    "IterativeReceiver": "iterative",
    "MBDFDetector": "detector",
    "PublishedMBDFDetector": "published",
    "RLSChannelEstimator": "adaptive",
    "SISOConvDecoder": "fec",
}
# The modules that load when they are first used as attributes of the package.
MODULES = {"baselines", "losses", "nr", "ofdm", "ordering", "studies", *HOMES.values()}
# Modules that no longer exist, but which stored pickles name as the place of a class in `HOMES`.
_PICKLED_MODULES = "bcjr", "estimation", "iterative.bcjr"

# Every name under which a class is registered with Keras, and the module that does so.
SAVED_NAMES = {
    **{f"{_PACKAGE}>{name}": home for name, home in HOMES.items()},
    **{
        f"{package}>{name}": home
        for package, home, names in [
            (_PACKAGE, "layers.beta", "UnitInterval"),
            (f"{_PACKAGE}.ofdm", "ofdm", "MBDFDetector MBDFDetectorWithPrior AdaptiveEstimator"),
            (f"{_PACKAGE}.nr", "nr", "PUSCHReceiver"),
            (_PACKAGE, "losses", "bit_error_loss bit_information_loss"),
            (_PACKAGE, "fec", "LDPC5GDecoder TBDecoder"),
            (_PACKAGE, "baselines", "SICDetector PDADetector SphereDecoder ListSphereDecoder"),
            (_PACKAGE, "baselines", "LRLinearDetector LRSICDetector QRDMDetector"),
            (_PACKAGE, "ordering", "WeakestFirstOrdering VBLASTOrdering MMSEDifferenceOrdering"),
            (_PACKAGE, "ordering", "StrongestFirstOrdering"),
            (_PACKAGE, "ordering", "ExhaustiveOrdering AllPermutationsOrdering FixedOrdering"),
        ]
        for name in names.split()
    },
}


def prepare() -> None:
    """Refuse a backend that is already chosen and does not fit; otherwise wait for Keras."""
    if "keras" in sys.modules or os.environ.get("KERAS_BACKEND"):
        _backend()
    if "keras" in sys.modules:
        _register_placeholders(sys.modules["keras"])
    elif not any(isinstance(x, _KerasFinder) for x in sys.meta_path):
        sys.meta_path.insert(0, _KerasFinder())
    for module in _PICKLED_MODULES:
        sys.modules[f"{_PACKAGE}.{module}"] = sys.modules[_PACKAGE]


def _backend() -> str:
    from . import _environment

    return _environment.keras_backend()


class _KerasFinder:
    """An import hook that finds Keras in the usual way, and gives it a `_KerasLoader`."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "keras":
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        others = [x for x in later if hasattr(x, "find_spec")]
        spec = next(filter(None, (x.find_spec(name, path, target) for x in others)), None)
        if spec is not None:
            spec.loader = _KerasLoader(spec.loader)  # type: ignore[assignment]
        return spec


class _KerasLoader:
    """Wraps the usual loader, and sets KERAS_BACKEND only while Keras is being imported."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, keras: Any) -> None:
        keras.__loader__ = keras.__spec__.loader = self._loader
        variable, state = os.environ.get("KERAS_BACKEND"), random.getstate()
        os.environ["KERAS_BACKEND"] = _backend()
        try:
            self._loader.exec_module(keras)
        finally:
            random.setstate(state)  # on PyTorch, importing Keras draws random numbers
            if variable is None:
                del os.environ["KERAS_BACKEND"]
            else:
                os.environ["KERAS_BACKEND"] = variable
        _register_placeholders(keras)


class _Placeholder:
    """Holds a class's place in Keras's registry until the class is needed."""

    def __init__(self, name: str, home: str) -> None:
        self._name, self._home = name.partition(">")[2], f"{_PACKAGE}.{home}"

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._load()(*args, **kwargs)

    def from_config(self, config: dict[str, Any]) -> Any:
        return self._load().from_config(config)

    def _load(self) -> Any:
        return getattr(importlib.import_module(self._home), self._name)


def _register_placeholders(keras: Any) -> None:
    for name, home in SAVED_NAMES.items():
        keras.saving.get_custom_objects().setdefault(name, _Placeholder(name, home))
