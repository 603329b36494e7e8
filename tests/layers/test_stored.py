"""What users stored with an earlier release still works, for every kind of layer.

Never rewrite the files in tests/data.
"""

import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from kinds import KINDS, assert_same_output, flat, model_of, trained
from numpy.testing import assert_allclose, assert_array_equal
from sionna.phy.fec.conv import ConvEncoder
from sionna.phy.fec.interleaving import RandomInterleaver
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import Mapper
from stored_kinds import RELEASES
from support import default_engine, tensor, to_numpy

from sionna_mbdf import backend

# isort: split
import keras

DATA = Path(__file__).parent.parent / "data"
ITERATING = "iterative_ldpc", "iterative_conv"
OWN = keras.config.backend()
DRAWN = "name", "pilot_pattern"  # they differ between layers that are built alike
FITTED = "auto_search", "num_candidates", "num_stages"  # a stored layer keeps its own search
STORED = [(release, name) for release, kinds in RELEASES.items() for name in kinds]


@pytest.fixture(autouse=True)
def compile_no_kernel():
    with default_engine("tensor"):
        yield


def stored(release, writer, file):
    with zipfile.ZipFile(DATA / release / f"{writer}.zip") as archive:
        return io.BytesIO(archive.read(file))


def assert_same_weights(found, expected):
    assert [w.name for w in found.weights] == [w.name for w in expected.weights]
    for a, b in zip(found.weights, expected.weights, strict=True):
        assert_allclose(backend.to_numpy(a.value), backend.to_numpy(b.value), atol=1e-6)


def config_of(layer):
    return json.loads(json.dumps(keras.saving.serialize_keras_object(layer)["config"]))


def differences(old, new, ignored=(), path=""):
    """The paths at which the config `new` lacks or changes something that `old` holds."""
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if new == (pytest.approx(old) if isinstance(old, float) else old) else [path]
    keys = old.keys() - {"module", "shared_object_id", *ignored}
    return [
        x
        for key in keys
        for x in differences(old[key], new.get(key, ...), ignored, f"{path}/{key}")
    ]


@pytest.mark.parametrize("writer", ["tensorflow", "torch"])
@pytest.mark.parametrize(("release", "name"), STORED)
def test_models_and_weights(release, name, writer, tmp_path):
    for suffix in ("keras", "weights.h5"):
        (tmp_path / f"a.{suffix}").write_bytes(stored(release, writer, f"{name}.{suffix}").read())
    kind = RELEASES[release][name]
    expected, fresh = trained(name, RELEASES[release]), kind.build(1.0)
    model_of(fresh, kind).load_weights(tmp_path / "a.weights.h5")
    assert_same_weights(fresh, expected)
    loaded = keras.saving.load_model(tmp_path / "a.keras").layers[-1]
    assert_same_weights(loaded, expected)
    with zipfile.ZipFile(tmp_path / "a.keras") as archive:
        config = json.loads(archive.read("config.json"))["config"]["layers"][-1]["config"]
    assert differences(config, config_of(loaded)) == []
    assert differences(config_of(expected), config_of(loaded), DRAWN + FITTED) == []
    assert '"auto_search": true' not in json.dumps(config_of(loaded))
    if release == "0.1" and writer != OWN and name != "iterative_conv":  # whose seed is Sionna's
        assert_same_output(loaded, expected, name)


@pytest.mark.parametrize("name", ITERATING)
def test_a_stored_receiver_decodes(name):
    """Its stored output is for pure noise, where the signs depend on the sizes of all LLRs."""
    layer = pickle.load(stored("0.2", OWN, f"{name}.pickle"))
    bits = np.random.default_rng(0).integers(2, size=(3, 2, 20)).astype(np.float32)
    if name == "iterative_ldpc":
        words = LDPC5GEncoder(20, 40)(tensor(bits))
    else:
        words = ConvEncoder(rate=1 / 2, constraint_length=3)(tensor(bits))
        words = RandomInterleaver(seed=1, keep_state=True)(words)
    x, (_, h, s) = to_numpy(Mapper("qam", 2)(words)), RELEASES["0.2"][name].inputs
    found = layer(np.einsum("bmk,bkt->btm", h[:, 0], x), h, 0.01 * s)
    assert_array_equal(to_numpy(found) > 0, bits)


@pytest.mark.parametrize("name", [name for name in RELEASES["0.2"] if name not in ITERATING])
def test_a_stored_layer_decides_as_it_did(name):
    """The size of an LLR may have been corrected since, but not the sign of a sure one."""
    layer, before = (
        pickle.load(stored("0.2", OWN, f"{name}.pickle")),
        np.load(stored("0.2", OWN, f"{name}.npy")),
    )
    found = flat(layer(*RELEASES["0.2"][name].inputs))
    if (before == before.round()).all():
        assert_array_equal(found, before)
    else:
        sure = abs(before) >= np.median(abs(before))
        assert_array_equal(found[sure] > 0, before[sure] > 0)


@pytest.mark.parametrize(("release", "name"), STORED)
def test_pickles(release, name):
    loaded, expected = (
        pickle.load(stored(release, OWN, f"{name}.pickle")),
        trained(name, RELEASES[release]),
    )
    for layer in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert_same_weights(layer, expected)
        assert differences(config_of(expected), config_of(layer), DRAWN + FITTED) == []


@pytest.mark.torch
@pytest.mark.parametrize(("release", "name"), [x for x in STORED if RELEASES[x[0]][x[1]].has_beta])
def test_state_dicts(release, name):
    import torch

    fresh = RELEASES[release][name].build(1.0)
    module = fresh if release == "0.1" else torch.nn.ModuleDict({"inner": fresh})
    module.load_state_dict(torch.load(stored(release, "torch", f"{name}.pt")))
    assert_same_weights(fresh, trained(name, RELEASES[release]))


@pytest.mark.torch
def test_a_state_dict_that_lacked_the_weights_loads_with_a_warning():
    import torch

    parent = torch.nn.ModuleDict({"inner": KINDS["ofdm"].build(0.5)})
    with pytest.warns(UserWarning, match="left out .*theta"):
        parent.load_state_dict(torch.load(stored("0.1", "torch", "parent.pt")))
    assert_allclose(backend.to_numpy(parent["inner"].beta), 0.5, rtol=1e-6)
