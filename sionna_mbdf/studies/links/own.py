"""Detectors in the user's own code: where it lies, what it depends on, and importing it afresh."""

import ast
import dataclasses
import hashlib
import importlib
import importlib.util
import inspect
import sys
import sysconfig
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ..sweeps import files

_WEIGHTS = (".npy", ".npz", ".mat", ".h5", ".keras", ".pt", ".pth", ".pkl", ".safetensors", ".onnx")
_LIBRARIES = ("sionna_mbdf", "sionna")

# The digest that each of the user's modules had when it was imported.
_imported: dict[str, tuple[Path, str]] = {}


@dataclasses.dataclass(frozen=True)
class Given:
    """An object handed over in Python. What it depends on cannot be seen, so it is always new."""

    target: Any
    digest: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)

    def load(self) -> Any:
        """The object."""
        return self.target


@dataclasses.dataclass(frozen=True)
class Importable:
    """A name in a module. `root` is the folder to import from, or `None` for a library."""

    module: str
    name: str
    root: Path | None
    digest: str

    def load(self) -> Any:
        """The class or function as its file is now, in this process or on a worker."""
        root = self.root if self.root is None or self.root.is_dir() else Path.cwd()
        sources = {} if root is None else _sources(root, self.module)
        if _digest(root, self.module, sources) != self.digest:
            raise ValueError(
                f"the code of {self.module} has changed since the run began, or differs on a worker"
            )
        module = (
            importlib.import_module(self.module) if root is None else self._import(root, sources)
        )
        defined = [
            name
            for name, value in vars(module).items()
            if callable(value)
            and name[0] != "_"
            and getattr(value, "__module__", "") == self.module
        ]
        name = self.name or (defined[0] if len(defined) == 1 else "")
        if not callable(getattr(module, name, None)):
            raise ValueError(
                f"detector must name a class or function of {self.module}, as in "
                f"{self.module}:NAME, got {self.name!r}; it defines {', '.join(defined) or 'none'}"
            )
        return getattr(module, name)

    def _import(self, root: Path, sources: dict[str, Path]) -> Any:
        if any(_imported.get(name) != (root, self.digest) for name in sources):
            for name, path in sources.items():
                if name in sys.modules and _is_library(name, sys.modules[name]):
                    raise ValueError(f"{path} has the name of a library's module; rename it")
                sys.modules.pop(name, None)
                # Python trusts its bytecode after an edit that keeps the size and the second.
                Path(importlib.util.cache_from_source(str(path))).unlink(missing_ok=True)
            _imported.update(dict.fromkeys(sources, (root, self.digest)))
            importlib.invalidate_caches()
        sys.path.insert(0, str(root))
        try:
            return importlib.import_module(self.module)
        finally:
            sys.path.remove(str(root))
            if str(root) not in sys.path:
                sys.path.append(str(root))  # for imports inside its functions


def find(text: str) -> Importable | None:
    """What MODULE:NAME, MODULE.NAME or FILE.py[:NAME] stands for; `None` for other text."""
    head, colon, name = text.rpartition(":")
    if text.lower().endswith(".py"):
        head, name = text, ""
    elif not colon:
        head, _, name = text.rpartition(".")
    if not head or not (name.isidentifier() or head == text):
        return None
    root: Path | None
    if head.lower().endswith(".py"):
        path = files.expanded(head).absolute()
        if not path.is_file():
            raise ValueError(f"detector {text!r} names a file that does not exist: {path}")
        root, module = path.parent, path.stem
        while (root / "__init__.py").exists() and root != Path.cwd():
            root, module = root.parent, f"{root.name}.{module}"
    elif all(part.isidentifier() for part in head.split(".")):
        root, module = _root(head), head
    else:
        return None
    sources = {} if root is None else _sources(root, module)
    return Importable(module, name, root, _digest(root, module, sources))


def weight_files(texts: Iterable[Any], folders: Iterable[Path]) -> list[str]:
    """The digests of those `texts` that name a file of weights in one of `folders`."""
    names = sorted({x for x in texts if isinstance(x, str) and x.lower().endswith(_WEIGHTS)})
    paths = [folder / files.expanded(name) for folder in folders for name in names]
    found = {hashlib.sha256(path.read_bytes()).hexdigest() for path in paths if path.is_file()}
    return sorted(found)


def _is_library(name: str, module: Any) -> bool:
    file = getattr(module, "__file__", None)
    return name.partition(".")[0] in sys.stdlib_module_names or bool(
        file and _installed(Path(file))
    )


def _installed(path: Path) -> bool:
    inside = {"site-packages", "dist-packages"} & set(path.parts)
    return bool(inside) or path.is_relative_to(sysconfig.get_path("stdlib"))


def _root(module: str) -> Path | None:
    """The folder from which `module` is imported, the current one first; `None` for a library."""
    top = module.partition(".")[0]
    if top in _LIBRARIES:
        return None
    for folder in (Path.cwd(), *(Path(entry).absolute() for entry in sys.path)):
        if _file(folder, module):
            return None if _installed(folder) else folder
    spec = importlib.util.find_spec(top)
    if spec is None or not spec.has_location:
        raise ValueError(
            f"detector must be in a module of the current folder or an installed one, "
            f"but there is no module {module!r}"
        )
    return None


def _file(root: Path, module: str) -> Path | None:
    stem = root.joinpath(*module.split("."))
    return next((p for p in (stem / "__init__.py", Path(f"{stem}.py")) if p.is_file()), None)


def _tree(path: Path) -> ast.AST:
    try:
        return ast.parse(path.read_bytes(), str(path))
    except SyntaxError as error:
        raise ValueError(f"{path}, line {error.lineno}: SyntaxError: {error.msg}") from None


def _imports(module: str, path: Path) -> Iterator[str]:
    """The full names of all that a file may import."""
    package = module.split(".") if path.stem == "__init__" else module.split(".")[:-1]
    for node in ast.walk(_tree(path)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            for alias in node.names:
                yield ".".join(filter(None, (*base, node.module, alias.name)))


def _sources(root: Path, module: str) -> dict[str, Path]:
    """The files below `root` that importing `module` runs, by module name."""
    found: dict[str, Path] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name in found or name.partition(".")[0] in _LIBRARIES:
            continue
        if "." in name:
            waiting.append(name.rpartition(".")[0])
        if path := _file(root, name):
            found[name] = path
            waiting += _imports(name, path)
    return found


def _digest(root: Path | None, module: str, sources: dict[str, Path]) -> str:
    """A name for the code of `module`, and for the files of weights that it names."""
    if root is None:
        top = importlib.util.find_spec(module.partition(".")[0])
        if top is None:
            raise ValueError(f"detector needs the module {module!r}, which is not installed")
        if top.submodule_search_locations:
            return files.source_digest(Path(next(iter(top.submodule_search_locations))))
        return hashlib.sha256(Path(str(top.origin)).read_bytes()).hexdigest()[:16]
    found = hashlib.sha256()
    for name, path in sorted(sources.items()):
        texts = [node.value for node in ast.walk(_tree(path)) if isinstance(node, ast.Constant)]
        weights = weight_files(texts, (path.parent, Path.cwd()))
        found.update(repr((name, path.read_bytes().replace(b"\r\n", b"\n"), weights)).encode())
    return found.hexdigest()[:16]


def title(target: Any) -> str:
    """What to call a class, a function or an instance."""
    named = inspect.isclass(target) or inspect.isroutine(target)
    return target.__name__ if named else type(target).__name__
