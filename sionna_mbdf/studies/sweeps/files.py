"""JSON files that say what they are, named after their settings and written atomically."""

import hashlib
import json
import os
import platform
import uuid
from collections.abc import Callable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import keras
import numpy as np

from ... import __version__
from ..._environment import SIONNA_VERSION

FORMAT_VERSION = 1

T = TypeVar("T")


def versions() -> dict[str, str]:
    """What the numbers were computed with."""
    framework = keras.backend.backend()
    return {
        "sionna-mbdf": __version__,
        "sionna": SIONNA_VERSION,
        "backend": framework,
        framework: __import__(framework).__version__,
        "keras": keras.__version__,
        "numpy": metadata.version("numpy"),
        "python": platform.python_version(),
    }


def decisive(found: Mapping[str, str]) -> dict[str, str | None]:
    """The versions that count as settings, because draws or detectors change with them."""
    return {key: found.get(key) for key in ("sionna-mbdf", "sionna", "backend")}


def plain(name: str, value: Any) -> Any:
    """`value` as it comes back from a JSON file."""

    def unwrap(x: Any) -> Any:
        if isinstance(x, np.ndarray | np.generic):
            return x.tolist()
        raise TypeError(f"{x!r}")

    try:
        return json.loads(json.dumps(value, default=unwrap, allow_nan=False))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must hold only finite numbers, strings, None, lists and dicts, got {error}"
        ) from None


def digest(value: Any) -> str:
    """A short name for settings."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:10]


def write(path: Path, kind: str, content: Mapping[str, Any]) -> None:
    """Replace `path` in one step, so that a kill leaves the old file or the new one."""
    header = {"format": f"sionna-mbdf {kind}", "format_version": FORMAT_VERSION}
    text = json.dumps({**header, **content}, indent=1, allow_nan=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("w", encoding="utf-8") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path, kind: str, parse: Callable[[dict[str, Any]], T]) -> T:
    """Read a file of `write`. UTF-16 and byte-order marks, as editors leave them, are fine."""
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged or is not a JSON {kind} file: {error}") from None
    found = content.get("format") if isinstance(content, dict) else None
    if found != f"sionna-mbdf {kind}":
        raise ValueError(f"{path} is not a sionna-mbdf {kind} file: its format is {found!r}")
    if content.get("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {content.get('format_version')!r}, but sionna-mbdf "
            f"{__version__} reads version {FORMAT_VERSION}; a newer release may read it"
        )
    try:
        return parse(content)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: the entry {error} is missing") from None
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def entry(content: Mapping[str, Any], key: str, kind: type[T]) -> T:
    """An entry of a file that must be of the given type."""
    if not isinstance(content[key], kind):
        raise TypeError(f"{key} must be a {kind.__name__}, got {content[key]!r:.60}")
    return content[key]
