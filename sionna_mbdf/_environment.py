"""Loads Keras with the backend that the installed Sionna runs on. Imported before all else."""

import importlib
import os
import sys

import sionna

SIONNA_MAJOR = int(sionna.__version__.split(".")[0])


def _load_keras() -> None:
    needed = "tensorflow" if SIONNA_MAJOR < 2 else "torch"
    # Keras writes a backend into keras.json by itself, so only these two show a choice.
    loaded, variable = sys.modules.get("keras"), os.environ.get("KERAS_BACKEND")
    chosen = loaded.backend.backend() if loaded else variable or needed
    if chosen != needed:
        raise ValueError(
            f"Sionna {sionna.__version__} needs the Keras backend '{needed}', but '{chosen}' is "
            f"selected. Set the environment variable KERAS_BACKEND={needed}, or unset it and "
            "import sionna_mbdf before keras."
        )
    os.environ["KERAS_BACKEND"] = needed
    try:
        importlib.import_module("keras")
    finally:
        if variable is None:
            del os.environ["KERAS_BACKEND"]
        else:
            os.environ["KERAS_BACKEND"] = variable


_load_keras()
