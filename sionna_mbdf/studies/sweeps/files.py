"""JSON files that say what they are, named after their settings and written atomically."""

import contextlib
import hashlib
import json
import os
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import filelock
import numpy as np

from ... import __version__

# The version in which each kind of file is written. All earlier ones are read.
FORMAT_VERSIONS = {"sweep": 3, "weights": 1}

T = TypeVar("T")
PathLike = str | os.PathLike[str]


def expand_home(path: PathLike) -> Path:
    """`path` with a leading ~ replaced by the home folder."""
    return Path(os.path.expanduser(path))


def check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be made or written to. Nothing is left behind."""
    existing = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
    try:
        with tempfile.TemporaryFile(dir=existing):
            pass
    except OSError as error:
        raise ValueError(
            f"the output must be a folder that can be written to, got {folder}: "
            f"{error.strerror} ({existing})"
        ) from None


def decisive_versions(versions: Mapping[str, str]) -> dict[str, str]:
    """The versions that count as settings, because draws or detectors change with them."""
    return {key: value for key, value in versions.items() if key != "python"}


def as_json(name: str, value: Any) -> Any:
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


def source_digest(package: Path) -> str:
    """A short name for the code and the fitted weights in a folder, however their lines end."""
    hasher, paths = hashlib.sha256(), [*package.rglob("*.py"), *package.rglob("*_weights.txt")]
    for name in sorted(path.relative_to(package).as_posix() for path in paths):
        with contextlib.suppress(FileNotFoundError):  # an editor's lock is a dangling link
            hasher.update(name.encode() + (package / name).read_bytes().replace(b"\r\n", b"\n"))
    return hasher.hexdigest()[:16]


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Take turns with other processes that read and then replace `path`."""
    with _writing(path):
        turn = filelock.FileLock(path.with_name(f".{path.name}.lock")).acquire()
    with turn:
        yield


def replace(path: Path, content: bytes) -> None:
    """Replace `path` in one step, so that a kill leaves the old file or the new one."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    with _writing(path):
        try:
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Make the folder, and name `path` in an error. A full disk names no file by itself."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        named = type(error)(f"cannot write {path}: {error.strerror or error}")
        named.errno = error.errno
        raise named from error


def write(path: Path, kind: str, content: Mapping[str, Any]) -> None:
    """Replace `path` by a JSON file that names its kind and format version."""
    header = {"format": f"sionna-mbdf {kind}", "format_version": FORMAT_VERSIONS[kind]}
    replace(path, (json.dumps({**header, **content}, indent=1, allow_nan=False) + "\n").encode())


def read(path: Path, kind: str, parse: Callable[[dict[str, Any]], T]) -> T:
    """Read a file of `write`. UTF-16 and byte-order marks, as editors leave them, are fine."""
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged or is not a JSON {kind} file: {error}") from None
    file_format = content.get("format") if isinstance(content, dict) else None
    if file_format != f"sionna-mbdf {kind}":
        raise ValueError(f"{path} is not a sionna-mbdf {kind} file: its format is {file_format!r}")
    if content.get("format_version") not in range(1, FORMAT_VERSIONS[kind] + 1):
        raise ValueError(
            f"{path} has format version {content.get('format_version')!r}, but sionna-mbdf "
            f"{__version__} reads up to version {FORMAT_VERSIONS[kind]}; "
            "a newer release may read it"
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
