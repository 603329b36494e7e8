import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

from sionna_mbdf import backend

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="include what is slow on TensorFlow")


def pytest_runtest_setup(item):
    slow = item.get_closest_marker("slow")
    wanted = backend.TORCH or item.config.getoption("--slow")
    if slow and not wanted and any(part in item.name for part in slow.args or [""]):
        pytest.skip("slow on TensorFlow; run with --slow")
    other = "tensorflow" if backend.TORCH else "torch"
    if item.get_closest_marker(other):
        pytest.skip(f"needs the {other} backend")


@pytest.fixture(autouse=True)
def seed_sionna():
    from sionna.phy import config

    config.seed = 1
