"""The cache of the Numba searches, on a small module that stands for one."""

import importlib
import sys
import tempfile

import numba.core.event
import pytest

HELPER = "from sionna_mbdf.baselines.compiling import jit\n@jit\ndef factor(): return {}\n"
ENTRY = """from sionna_mbdf.baselines.compiling import Search
from cached_helper import factor
@Search
def search(x): return factor() * x
"""


@pytest.fixture
def sources(tmp_path, monkeypatch):
    (tmp_path / "cached_helper.py").write_text(HELPER.format(2))
    (tmp_path / "cached_entry.py").write_text(ENTRY)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path


def fresh_call():
    """The result of a call as in a new process, and whether it compiled."""
    for name in ("cached_entry", "cached_helper"):
        sys.modules.pop(name, None)
    with numba.core.event.install_recorder("numba:compile") as recorder:
        return importlib.import_module("cached_entry").search(21), bool(recorder.buffer)


def test_a_cold_cache_is_filled_and_nothing_is_written_beside_the_sources(sources):
    assert [fresh_call(), fresh_call()] == [(42, True), (42, False)]
    assert sorted(p.name for p in sources.iterdir() if p.is_dir()) == ["cache"]


def test_a_change_to_a_function_that_is_called_outdates_the_cache(sources):
    fresh_call()
    (sources / "cached_helper.py").write_text(HELPER.format(3))
    assert fresh_call() == (63, True)


@pytest.mark.parametrize("damage", ["empty", "cut", "overwritten"])
def test_a_damaged_cache_is_replaced(sources, damage):
    fresh_call()
    (path,) = (sources / "cache").rglob("*.zip")
    data = path.read_bytes()
    half = len(data) // 2
    damaged = {"empty": b"", "cut": data[:half], "overwritten": data[:half] + bytes(400)}[damage]
    path.write_bytes(damaged + (data[len(damaged) :] if damage == "overwritten" else b""))
    assert [fresh_call(), fresh_call()] == [(42, True), (42, False)]


@pytest.mark.parametrize("temporary", [True, False])
def test_no_folder_need_be_writable(sources, monkeypatch, temporary):
    """A file in the folder's place stops even the superuser."""
    for name in ("cache", "__pycache__"):
        (sources / name).touch()
    if not temporary:
        monkeypatch.setattr(tempfile, "tempdir", str(sources / "cache"))
    assert fresh_call() == (42, True)
