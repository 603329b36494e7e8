"""The two backends offer the same functions, and no other code touches a private name."""

import ast
import re
from pathlib import Path

import pytest

import sionna_mbdf
from sionna_mbdf.backend import private

PACKAGE = Path(sionna_mbdf.__file__).parent
OUTSIDE = {
    path: ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
    if "backend" not in path.relative_to(PACKAGE).parts
}
STANDARD_LIBRARY = {
    *("_replace", "_asdict", "_fields", "_make"),
    *("_negative_number_matcher", "_exit"),
}


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def defined_names():
    """Every name that the package's own code defines or assigns."""
    for path in PACKAGE.rglob("*.py"):
        for node in nodes(path):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                yield node.name
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                yield node.id
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                yield from [node.attr] * (getattr(node.value, "id", None) == "self")


def foreign_names(tree, own):
    """The private names in `tree` that belong to another library."""
    for node in ast.walk(tree):
        names = []
        if isinstance(node, ast.Attribute):
            names = [node.attr]
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith("attr"):
            names = [x.value for x in node.args[1:2] if isinstance(x, ast.Constant)]
        elif isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
            paths = [f"{getattr(node, 'module', '')}.{x.name}" for x in node.names]
            yield from (x for x in paths if re.search(r"keras\.src|tensorflow\.python|\._[^_]", x))
        yield from (x for x in names if re.match("_[^_]", x) and x not in own)


def test_only_the_backend_touches_private_names():
    own = {*defined_names(), *STANDARD_LIBRARY}
    example = ast.parse("from keras.src import x; block._coderate; getattr(block, '_k_ldpc', 0)")
    assert len(list(foreign_names(example, own))) == 3
    found = {str(path): sorted(foreign_names(tree, own)) for path, tree in OUTSIDE.items()}
    assert {path: names for path, names in found.items() if names} == {}


def test_no_private_name_is_imported_when_the_backend_loads():
    for path in (PACKAGE / "backend").rglob("*.py"):
        body = ast.parse(path.read_text(encoding="utf-8")).body
        imports = [x for x in body if isinstance(x, ast.Import | ast.ImportFrom)]
        assert list(foreign_names(ast.Module(imports, []), set())) == [], path


def test_a_missing_private_name_gives_a_clear_error():
    assert private.find("keras.gone", "name") is private.find("keras", "ops._gone") is None
    with pytest.raises(RuntimeError, match=r"needs keras\._gone to fly.*keras 3\.\d+.*lacks it"):
        private.need("keras", "_gone", "to fly")


def test_both_backends_define_the_whole_interface_alike():
    def parameters(folder, file, name):
        for node in nodes(PACKAGE / "backend" / folder / f"{file.lstrip('_')}.py"):
            if isinstance(node, ast.FunctionDef) and node.name == name:
                return ast.unparse(node.args)
            if name in (getattr(node, "name", None), getattr(node, "id", None)):
                return None
        pytest.fail(f"{folder}/{file} lacks {name}")

    source = (PACKAGE / "backend" / "__init__.py").read_text(encoding="utf-8")
    offered = re.findall(r"^\w+(?:: \w+)? = (\w+)\.(\w+)$", source, re.MULTILINE)
    assert len(offered) > 20
    for file, name in offered:
        found = {parameters(folder, file, name) for folder in ("tensorflow", "torch")}
        assert len(found - {None}) <= 1, name
