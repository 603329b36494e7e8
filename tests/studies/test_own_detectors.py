"""Detectors in the user's own files."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from command_support import NUMPY_ZF
from sionna.phy.mimo import LinearDetector

from sionna_mbdf import studies
from sionna_mbdf.studies.links.comparison import Comparison

FORMS = """
from sionna.phy.mimo import LinearDetector
from helper import ZeroForcing

class Subclass(LinearDetector):
    def __init__(self, *args, **kwargs):
        super().__init__("zf", *args, **kwargs)

def factory(num_bits_per_symbol, equalizer="lmmse"):
    return LinearDetector(equalizer, "bit", "app", "qam", num_bits_per_symbol)

def function(y, h, s):
    llr = ZeroForcing(2)(y, h, s)
    y *= 0
    return llr

instance = ZeroForcing(2)
"""


@pytest.fixture(autouse=True)
def in_a_folder_of_ones_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    # Python trusts its bytecode after an edit that keeps a file's size and second.
    monkeypatch.setattr(sys, "dont_write_bytecode", True)


def errors(detectors, **options):
    link = {"streams": 2, "antennas": 2, "modulation": "qpsk", "code": "none", "batch_size": 200}
    quick = {"mode": "eager", "timing": False, "plots": False, "progress": False, "max_batches": 1}
    result = studies.compare(detectors, [10], folder="results", **link | quick | options)
    return [curve[10].bit_errors for curve in result.curves.values()], result


def rewrite(path, old, new):
    """An edit that leaves the file's size and time as they were."""
    before = os.stat(path)
    Path(path).write_text(Path(path).read_text().replace(old, new))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_classes_factories_and_functions_in_every_spelling(tmp_path):
    Path("helper.py").write_text(NUMPY_ZF)
    Path("forms.py").write_text(FORMS)
    (tmp_path / "far away").mkdir()
    (tmp_path / "far away" / "my-zf.py").write_text(NUMPY_ZF)
    texts = ["forms:function", "forms.Subclass", "forms.py:factory:equalizer=zf", "forms:instance"]
    texts += [f"{tmp_path}/far away/my-zf.py", "sionna.phy.mimo.LinearDetector:equalizer=zf"]
    given = LinearDetector("zf", "bit", "app", "qam", 2)
    found, _ = errors([*texts, given, "zf"])
    assert found == [found[-1]] * 8 and 0 < found[-1] < 150


def test_an_edit_of_the_file_its_helper_or_its_weights_is_run_afresh():
    Path("helper.py").write_text(NUMPY_ZF)
    np.save("gain.npy", 1.0)
    Path("mine.py").write_text(
        "import helper, numpy\n"
        "def make(): return helper.ZeroForcing(2, +1 * numpy.load('gain.npy'))"
    )
    (right, _), _ = errors(["mine:make", "zf"])
    assert not errors(["mine:make", "zf"])[1]._simulated
    rewrite("mine.py", "+1", "-1")
    found, result = errors(["mine:make", "zf"])
    assert found == [800 - right, right] and result._simulated == 1
    rewrite("helper.py", "-self.gain", "+self.gain")
    assert errors(["mine:make"])[0] == [right]
    np.save("gain.npy", -1.0)
    assert errors(["mine:make"])[0] == [800 - right]


def test_a_file_is_run_from_its_source_and_bytecode_is_left_alone(monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    Path("helper.py").write_text(NUMPY_ZF)
    Path("mine.py").write_text("import helper\ndef make(): return helper.ZeroForcing(2, +1)")
    (right,), _ = errors("mine.py")
    (cached,) = Path("__pycache__").iterdir()
    os.link(cached, "same")
    rewrite("mine.py", "+1", "-1")
    assert errors("mine.py")[0] == [800 - right] and cached.samefile("same")


def test_a_file_in_a_package_has_its_relative_imports(tmp_path):
    (package := tmp_path / "far" / "ours").mkdir(parents=True)
    (package / "__init__.py").touch()
    (package / "helper.py").write_text(NUMPY_ZF)
    (package / "mine.py").write_text("from .helper import ZeroForcing")
    found, _ = errors([f"{package}/mine.py:ZeroForcing", "zf"])
    assert found[0] == found[1]


def test_a_detector_of_ones_own_is_timed_again_since_an_edit_may_keep_its_counts(monkeypatch):
    Path("mine.py").write_text(NUMPY_ZF)
    for speed in (1, 2):
        monkeypatch.setattr(Comparison, "throughput", lambda *_, speed=speed: {"eager": speed})
        _, result = errors(["mine.py", "zf"], timing=True)
    assert result.notes["vectors_per_second"] == {"mine.py": {"eager": 2}, "zf": {"eager": 1}}


def test_stored_counts_serve_an_object_only_if_it_behaves_alike():
    scope = {}
    exec(NUMPY_ZF, scope)
    right, wrong = (errors({"=mine": scope["ZeroForcing"](2, gain)}) for gain in (1, -1))
    assert right[0][0] + wrong[0][0] == 800
    assert not errors({"=mine": scope["ZeroForcing"](2, -1)})[1]._simulated


@pytest.mark.parametrize("link", [{}, {"code": "ldpc", "batch_size": 2}])
def test_nan_llrs_are_reported(link):
    def broken(y, h, s):
        return np.full((len(y), 2, 2), np.nan)

    with pytest.warns(
        RuntimeWarning, match=r"NaN, and count as errors: \d+ from broken \(at 10\)\.$"
    ):
        _, result = errors([broken, "zf"], **link)
    assert result.curves["broken"][10].bler == 1 and "NaN" in studies.table(result)


def test_numpy_code_is_timed_in_the_modes_in_which_it_runs():
    Path("mine.py").write_text(NUMPY_ZF)
    _, result = errors("mine.py", mode=None, timing=True)
    assert list(result.notes["vectors_per_second"]["mine.py"]) == ["eager"]


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("def other(): pass", "got 'it'; it defines other"),
        ("def it(:", "line 1: SyntaxError"),
        ("\nimport not_installed", "mine.py, line 2: ModuleNotFoundError"),
        ("def it(depth): pass", "missing a required argument: 'depth'"),
        ("def it(): pass", r"must give a function of \(y, h, s\), got None"),
        ("def it(y, h, s):\n  return {}[0]", "mine.py, line 2: KeyError"),
        ("def it(y, h, s): return y", r"\[200, 2, 2\], got complex64 \[200, 2\]"),
        ("import numpy\ndef it(y, h, s): return 1.0 * (numpy.asarray(h).real > 0)", "only 0 and 1"),
    ],
)
def test_a_faulty_detector_is_named_with_the_place(code, message):
    Path("mine.py").write_text(code)
    with pytest.raises(ValueError, match=message):
        errors("mine:it")
