"""Loads Keras with the backend that the installed Sionna runs on. Imported before all else."""

import contextlib
import importlib
import os
import random
import sys
from importlib import metadata


def _sionna_version() -> str:
    # Not `sionna.__version__`: sionna-rt ships a `sionna/__init__.py` that lacks it.
    for distribution in ("sionna", "sionna-no-rt"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            return metadata.version(distribution)
    raise ImportError("sionna_mbdf needs Sionna 1.2 or 2.2; install the package 'sionna'")


SIONNA_VERSION = _sionna_version()
SIONNA_MAJOR = int(SIONNA_VERSION.split(".")[0])


def _load_keras() -> None:
    needed = "tensorflow" if SIONNA_MAJOR < 2 else "torch"
    # Keras writes a backend into keras.json by itself, so only these two show a choice.
    loaded, variable = sys.modules.get("keras"), os.environ.get("KERAS_BACKEND")
    chosen = loaded.backend.backend() if loaded else variable or needed
    if chosen != needed:
        raise ValueError(
            f"Sionna {SIONNA_VERSION} needs the Keras backend '{needed}', but '{chosen}' is "
            f"selected. Set the environment variable KERAS_BACKEND={needed}, or unset it and "
            "import sionna_mbdf before keras."
        )
    os.environ["KERAS_BACKEND"] = needed
    state = random.getstate()  # on PyTorch the import draws from it
    try:
        importlib.import_module("keras")
    finally:
        random.setstate(state)
        if variable is None:
            del os.environ["KERAS_BACKEND"]
        else:
            os.environ["KERAS_BACKEND"] = variable


_load_keras()
