"""Detectors in the user's own code, by name or as objects."""

import dataclasses
import inspect
import pkgutil
import runpy
import sys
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


@dataclasses.dataclass(frozen=True)
class Importable:
    """A name in a module, or in the `file` of that stem. Imports look in `root` first."""

    module: str
    name: str
    root: Path
    file: Path | None = None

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
                f"detector must name a class or function of {self.module}, as in "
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
                "detector must be in a module of the current folder or an installed one, "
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


def find(text: str) -> Importable | None:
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
        return Importable(head, name, Path.cwd()) if is_module else None
    path = files.expanded(head).absolute()
    if not path.is_file():
        raise ValueError(f"detector {text!r} names a file that does not exist: {path}")
    root, module = path.parent, path.stem
    # A file in a package is imported with it, so that its relative imports work.
    while (root / "__init__.py").exists() and root != Path.cwd():
        root, module = root.parent, f"{root.name}.{module}"
    return Importable(module, name, root, path if root == path.parent else None)


def title(target: Any) -> str:
    """What to call a class, a function or an instance."""
    named = inspect.isclass(target) or inspect.isroutine(target)
    return target.__name__ if named else type(target).__name__
