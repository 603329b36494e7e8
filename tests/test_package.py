"""Importing the package, and the examples in its documentation."""

import doctest
import importlib
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import sionna_mbdf
from sionna_mbdf import backend

ROOT = Path(__file__).parent.parent
NEEDED, OTHER = ("torch", "tensorflow") if backend.TORCH else ("tensorflow", "torch")


def python(code, folder, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "KERAS_BACKEND"} | variables
    command = [sys.executable, "-c", code]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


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


def test_docstring_examples():
    found = pkgutil.walk_packages(sionna_mbdf.__path__, "sionna_mbdf.")
    names = [module.name for module in found if not module.name.endswith("__main__")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


def examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_readme_example_detects():
    scope = {}
    exec(examples("README.md")[0], scope)
    llr, bits = (backend.to_numpy(scope[name]) for name in ("llr", "bits"))
    assert ((llr > 0) != bits).mean() < 0.01


@pytest.mark.parametrize(("page", "most"), [("adaptive.md", 0.05), ("baselines.md", 0.01)])
def test_the_examples_of_a_page_detect(page, most):
    scope = {}
    exec("".join(examples(f"docs/{page}")), scope)
    llr, bits = (backend.to_numpy(scope[name]) for name in ("llr", "bits"))
    assert ((llr > 0) != bits[..., -llr.shape[-3] :, :, :]).mean() < most


@pytest.mark.slow
def test_the_training_example_lowers_beta():
    scope = {}
    exec(examples("docs/training.md")[0], scope)
    assert 0.95 < backend.to_numpy(scope["detector"].beta).min() < 0.999


@pytest.mark.torch
def test_the_pytorch_example_trains():
    scope = {}
    exec(examples("docs/pytorch.md")[0], scope)
    assert (backend.to_numpy(scope["detector"].beta) < 1).all()
