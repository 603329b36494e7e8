"""What numbers were computed with, and which of it they may not be mixed across."""

import contextlib
import hashlib
import importlib
import platform
from importlib import metadata
from pathlib import Path

import keras
from sionna.phy import config

from ... import __version__
from ..._environment import SIONNA_VERSION
from . import files

# A version number stays the same between releases, while the detectors and their defaults change.
_CODE = files.source_digest(Path(__file__).parents[2])


def current() -> dict[str, str]:
    """The versions, the package's source, and Sionna's precision and device in this process."""
    framework = keras.backend.backend()
    by_name = {
        "sionna-mbdf": __version__,
        "code": _CODE,
        "sionna": SIONNA_VERSION,
        "backend": framework,
        framework: str(importlib.import_module(framework).__version__),
        "keras": keras.__version__,
        "precision": config.precision,
        "device": _device(),
        "python": platform.python_version(),
    }
    for library in ("numpy", "scipy", "numba"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            by_name[library] = metadata.version(library)
    return by_name


def _device() -> str:
    """Where Sionna draws its random numbers: each kind of device has its own generator."""
    name = getattr(config, "device", None) or keras.ops.zeros(()).device
    return str(name).lower().rpartition("/device:")[2].removesuffix(":0")


def machine() -> str:
    """A name for this computer, since a time measured on another says nothing here."""
    return hashlib.sha256(repr(tuple(platform.uname())).encode()).hexdigest()[:10]
