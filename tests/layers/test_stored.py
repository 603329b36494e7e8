"""What users stored with release 0.1 opens whole, for every kind of layer.

Never rewrite the files in tests/data/0.1.
"""

import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from kinds import KINDS, assert_same_output, model_of, trained
from numpy.testing import assert_allclose

from sionna_mbdf import backend

# isort: split
import keras

DATA = Path(__file__).parent.parent / "data" / "0.1"


def stored(writer, file):
    with zipfile.ZipFile(DATA / f"{writer}.zip") as archive:
        return archive.read(file)


def assert_same_weights(found, expected):
    assert [w.name for w in found.weights] == [w.name for w in expected.weights]
    for a, b in zip(found.weights, expected.weights, strict=True):
        assert_allclose(backend.to_numpy(a.value), backend.to_numpy(b.value), atol=1e-6)


def differences(old, new, path=""):
    """The paths at which the config `new` lacks or changes something that `old` holds."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new or (path.endswith("/beta") and np.allclose(old, new)) else [path]
    keys = old.keys() - {"module", "shared_object_id"}
    return [x for key in keys for x in differences(old[key], new.get(key, ...), f"{path}/{key}")]


@pytest.mark.parametrize("writer", ["tensorflow", "torch"])
@pytest.mark.parametrize("name", KINDS)
def test_models_and_weights(name, writer, tmp_path):
    for suffix in ("keras", "weights.h5"):
        (tmp_path / f"a.{suffix}").write_bytes(stored(writer, f"{name}.{suffix}"))
    expected, fresh = trained(name), KINDS[name].build(1.0)
    model_of(fresh, name).load_weights(tmp_path / "a.weights.h5")
    assert_same_weights(fresh, expected)
    loaded = keras.saving.load_model(tmp_path / "a.keras").layers[-1]
    assert_same_weights(loaded, expected)
    with zipfile.ZipFile(tmp_path / "a.keras") as archive:
        config = json.loads(archive.read("config.json"))["config"]["layers"][-1]["config"]
    saved = keras.saving.serialize_keras_object(loaded)["config"]
    assert differences(config, json.loads(json.dumps(saved))) == []
    # A seeded permutation is drawn by each Sionna in its own way.
    if writer == keras.config.backend() or name != "iterative_conv":
        assert_same_output(loaded, expected, name)


@pytest.mark.parametrize("name", KINDS)
def test_pickles(name):
    expected = trained(name)
    for data in (stored(keras.config.backend(), f"{name}.pickle"), pickle.dumps(expected)):
        assert_same_weights(pickle.loads(data), expected)


@pytest.mark.torch
@pytest.mark.parametrize("name", [name for name in KINDS if KINDS[name].has_beta])
def test_state_dicts(name):
    import torch

    fresh = KINDS[name].build(1.0)
    fresh.load_state_dict(torch.load(io.BytesIO(stored("torch", f"{name}.pt"))))
    assert_same_weights(fresh, trained(name))


@pytest.mark.torch
def test_a_state_dict_that_lacked_the_weights_loads_with_a_warning():
    import torch

    parent = torch.nn.ModuleDict({"inner": KINDS["ofdm"].build(0.5)})
    with pytest.warns(UserWarning, match="left out .*theta"):
        parent.load_state_dict(torch.load(io.BytesIO(stored("torch", "parent.pt"))))
    assert_allclose(backend.to_numpy(parent["inner"].beta), 0.5, rtol=1e-6)
