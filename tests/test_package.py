"""Importing the package, and the examples in its docstrings."""

import doctest
import importlib
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import sionna_mbdf
from sionna_mbdf import _environment, _startup, backend

ROOT = Path(__file__).parent.parent
NEEDED, OTHER = ("torch", "tensorflow") if backend.TORCH else ("tensorflow", "torch")


def python(code, folder, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "KERAS_BACKEND"} | variables
    command = [sys.executable, "-c", code]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.slow
def test_import_selects_the_backend_and_changes_no_setting(tmp_path):
    code = """
import os, random, matplotlib, numpy as np
from sionna.phy import config
def settings():
    variables = [name for name in os.environ if name.startswith(("KERAS", "XLA", "TF_ENABLE"))]
    return (variables, config.seed, config.precision, random.getstate(), np.geterr(),
            np.random.get_state()[1].tolist(), matplotlib.rcParams.copy())
before = settings()
import sionna_mbdf, keras
mode = keras.config.x64_mode()
sionna_mbdf.MBDFDetector("bit", "app", 1, "qam", 2)([1], [[1]], [[1]])
print(settings() == before, keras.config.x64_mode() == mode)
print(keras.config.floatx(), keras.config.backend())
"""
    done = python(code, tmp_path, KERAS_HOME=str(tmp_path))
    assert done.stdout.split() == ["True", "True", "float32", NEEDED], done.stderr


def test_a_backend_that_does_not_fit_sionna_is_refused(tmp_path):
    message = python("import sionna_mbdf", tmp_path, KERAS_BACKEND=OTHER).stderr.splitlines()[-1]
    assert re.match(f"ValueError: Sionna .* '{NEEDED}'.*'{OTHER}'.*KERAS_BACKEND={NEEDED}", message)


def test_the_documented_modules_need_no_import_of_their_own(tmp_path):
    code = "import sionna_mbdf; print(sionna_mbdf.studies.__all__)"
    assert "load_detector" in python(code, tmp_path).stdout


def test_importing_loads_no_backend(tmp_path):
    code = """
import sys, sionna_mbdf, sionna_mbdf.layers.checks
print(sionna_mbdf.__version__, *{"keras", "sionna", "tensorflow", "torch"} & {*sys.modules})
"""
    assert python(code, tmp_path).stdout.split() == [sionna_mbdf.__version__]


def test_importing_is_enough_to_load_a_model(tmp_path):
    with zipfile.ZipFile(ROOT / "tests" / "data" / "0.1" / "torch.zip") as archive:
        archive.extract("ofdm.keras", tmp_path)
    code = """
import sionna_mbdf
import sionna.phy, keras
print(type(keras.saving.load_model("ofdm.keras").layers[-1]) is sionna_mbdf.ofdm.MBDFDetector)
"""
    done = python(code, tmp_path)
    assert done.stdout.split() == ["True"], done.stderr


def all_modules():
    """All that load on this backend."""
    for path in sorted((ROOT / "sionna_mbdf").rglob("*.py")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        if OTHER not in parts and "__main__" not in parts:
            yield importlib.import_module(".".join(parts).removesuffix(".__init__"))


def test_every_saved_class_is_announced_to_keras():
    list(all_modules())
    registry = sys.modules["keras"].saving.get_custom_objects()
    ours = {name: kind for name, kind in registry.items() if name.startswith("sionna_mbdf")}
    assert sorted(ours) == sorted(_startup.SAVED_NAMES)
    for name, home in _startup.SAVED_NAMES.items():
        module = importlib.import_module(f"sionna_mbdf.{home}")
        assert getattr(module, name.partition(">")[2]) is ours[name]


def test_every_exported_name_loads():
    for name in sionna_mbdf.__all__:
        assert getattr(sionna_mbdf, name).__name__.endswith(name)
    assert set(sionna_mbdf.__all__) <= set(dir(sionna_mbdf))


def test_unsupported_versions_are_reported():
    _environment.check_versions({"keras": "3.100.0.dev1", "torch": "2.13.0+cpu"})
    with pytest.raises(ImportError, match=r"tensorflow>=2\.20.*2\.9\.1 is installed"):
        _environment.check_versions({"tensorflow": "2.9.1"})
    with pytest.warns(RuntimeWarning, match=r"keras>=3\.16,<4.*4\.0\.0"):
        _environment.check_versions({"keras": "4.0.0"})


def test_the_distribution_states_the_versions_that_are_checked():
    stated = (ROOT / ("packaging/torch" if backend.TORCH else "") / "pyproject.toml").read_text()
    for name in ("sionna", "keras", NEEDED):
        first, beyond = _environment.SUPPORTED[name]
        assert f'"{name}>={first},<{beyond}"' in stated.replace("sionna-no-rt", "sionna")


def test_docstring_examples():
    results = [doctest.testmod(module) for module in all_modules()]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
