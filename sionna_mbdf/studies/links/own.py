"""Detectors, receivers and channels in the user's own code, by name or as objects."""

import contextlib
import dataclasses
import functools
import inspect
import pkgutil
import runpy
import sys
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..sweeps import files


@dataclasses.dataclass(frozen=True)
class Given:
    """An object handed over in Python."""

    target: Any

    def load(self) -> Any:
        """The object."""
        return self.target

    @property
    def title(self) -> str:
        """What to call a class, a function or an instance."""
        is_named = inspect.isclass(self.target) or inspect.isroutine(self.target)
        return self.target.__name__ if is_named else type(self.target).__name__


@dataclasses.dataclass(frozen=True)
class Importable:
    """A name in a module, or in the `file` of that stem. Imports look in `root` first.

    `role` says what the user gave it as: "detector", "receiver" or "channel".
    """

    role: str
    module: str
    name: str
    root: Path
    file: Path | None = None

    @property
    def title(self) -> str:
        """What to call it."""
        return self.name or self.module

    def load(self) -> Any:
        """The class or function, in this process or on a worker."""
        members = self._members()
        defined = [
            name
            for name, value in members.items()
            if callable(value)
            and name[0] != "_"
            and getattr(value, "__module__", "") == members["__name__"]
        ]
        name = self.name or (defined[0] if len(defined) == 1 else "")
        if not callable(members.get(name)):
            raise ValueError(
                f"{self.role} must name a class or function of {self.module}, as in "
                f"{self.module}:NAME, got {self.name!r}; it defines {', '.join(defined) or 'none'}"
            )
        return members[name]

    def _members(self) -> dict[str, Any]:
        root, imported = str(self.root), set(sys.modules)
        sys.path.insert(0, root)
        try:
            if self.file is not None:
                return runpy.run_path(str(self.file))
            module = pkgutil.resolve_name(f"{self.module}:")
            # A package may load its names on first use.
            lazy = {self.name: getattr(module, self.name, None)}
            return vars(module) | lazy
        except ModuleNotFoundError as error:
            if self.file is not None or not f"{self.module}.".startswith(f"{error.name}."):
                raise
            raise ValueError(
                f"{self.role} must be in a module of the current folder or an installed one, "
                f"but there is no module {self.module!r}"
            ) from None
        finally:
            sys.path.remove(root)
            if root not in sys.path:
                sys.path.append(root)  # for imports inside its functions
            # A notebook or a Dask worker outlives an edit, so it must not keep the user's modules.
            fresh = {module.name for module in pkgutil.iter_modules([root])} - imported
            for name in [name for name in sys.modules if name.partition(".")[0] in fresh]:
                del sys.modules[name]


def find(text: str, role: str) -> Importable | None:
    """What MODULE:NAME, MODULE.NAME or FILE.py[:NAME] stands for; `None` for other text."""
    head, colon, name = text.rpartition(":")
    if text.lower().endswith(".py"):
        head, name = text, ""
    elif not colon:
        head, _, name = text.rpartition(".")
    if not head or not (name.isidentifier() or head == text):
        return None
    if not head.lower().endswith(".py"):
        is_module = all(part.isidentifier() for part in head.split("."))
        return Importable(role, head, name, Path.cwd()) if is_module else None
    path = files.expand_home(head).absolute()
    if not path.is_file():
        raise ValueError(f"{role} {text!r} names a file that does not exist: {path}")
    root, module = path.parent, path.stem
    # A file in a package is imported with it, so that its relative imports work.
    while (root / "__init__.py").exists() and root != Path.cwd():
        root, module = root.parent, f"{root.name}.{module}"
    return Importable(role, module, name, root, path if root == path.parent else None)


def call_parameters(target: Any) -> Mapping[str, inspect.Parameter]:
    """The parameters with which a function, a layer or a block is called, or a class is built."""
    if not inspect.isclass(target):
        target = getattr(target, "call", None) or getattr(target, "forward", target)
    return inspect.signature(target).parameters


def required(target: Any) -> list[str]:
    """The names of the `call_parameters` that have no default."""
    parameters = call_parameters(target).values()
    return [p.name for p in parameters if p.default is p.empty and "VAR" not in p.kind.name]


def is_factory(target: Any) -> bool:
    """Whether `target` builds a detector or a receiver, and is not one itself.

    A function whose first argument is named `y` takes the received signal.
    """
    if inspect.isroutine(target) or isinstance(target, functools.partial):
        return next(iter(call_parameters(target)), "").lower() != "y"
    return inspect.isclass(target)


@contextlib.contextmanager
def locate_errors(source: Importable | Given | None, what: str) -> Iterator[None]:
    """Turn an error in the user's file into one line that says where it arose."""
    try:
        yield
    except Exception as error:
        if not isinstance(source, Importable):
            raise
        places = [
            f" in {frame.filename}, line {frame.lineno}"
            for frame in traceback.extract_tb(error.__traceback__)
            if frame.filename.startswith(str(source.root))
            and not any(part in frame.filename for part in ("-packages", "sionna_mbdf"))
        ]
        if not places and isinstance(error, ValueError):
            raise
        if isinstance(error, SyntaxError):
            places.append(f" in {error.filename}, line {error.lineno}")
        place = places[-1] if places else ""
        raise ValueError(f"{what} failed{place}: {type(error).__name__}: {error}") from error
