"""The installed Sionna, the Keras backend that fits it, and the supported versions."""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Mapping
from importlib import metadata


def _sionna_version() -> str:
    # Not `sionna.__version__`: sionna-rt ships a `sionna/__init__.py` that lacks it.
    for distribution in ("sionna", "sionna-no-rt"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            return metadata.version(distribution)
    raise ImportError("sionna_mbdf needs Sionna 1.2 or 2.2; install the package 'sionna'")


SIONNA_VERSION = _sionna_version()
SIONNA_MAJOR = int(SIONNA_VERSION.split(".")[0])


# For each library, the first supported version and the first that is not; see pyproject.toml.
SUPPORTED = {
    "sionna": ("1.2", "2") if SIONNA_MAJOR < 2 else ("2.2", "3"),
    "keras": ("3.16", "4"),
    "tensorflow": ("2.20", "3"),
    "torch": ("2.9", "3"),
}


def keras_backend() -> str:
    """The backend that Sionna needs; an error if the user has chosen another."""
    needed = "tensorflow" if SIONNA_MAJOR < 2 else "torch"
    # keras.json is ignored, since Keras writes a default into it without the user's choice.
    config = sys.modules.get("keras.config")
    chosen = config.backend() if config else os.environ.get("KERAS_BACKEND") or needed
    if chosen != needed:
        raise ValueError(
            f"Sionna {SIONNA_VERSION} needs the Keras backend '{needed}', but '{chosen}' is "
            f"selected. Set the environment variable KERAS_BACKEND={needed}, or unset it and "
            "import sionna_mbdf before keras."
        )
    return needed


def check_versions(installed: Mapping[str, str]) -> None:
    """Refuse a library that is too old, and warn of one that is too new."""
    for name, version in installed.items():
        first, beyond = SUPPORTED[name]
        message = (
            f"sionna_mbdf supports {name}>={first},<{beyond}, but {version} is installed; "
            f"pip install '{name}>={first},<{beyond}'"
        )
        if _numbers(version) < _numbers(first):
            raise ImportError(message)
        if _numbers(version) >= _numbers(beyond):
            warnings.warn(message, RuntimeWarning, stacklevel=2)


def _numbers(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)[:2]]
