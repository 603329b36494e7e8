import os
import signal

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings
from support import default_engine

from sionna_mbdf import backend

# A shell starts background jobs with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that compile for long")


def pytest_runtest_setup(item):
    other = "tensorflow" if backend.TORCH else "torch"
    if item.get_closest_marker(other):
        pytest.skip(f"needs the {other} backend")
    if item.get_closest_marker("slow") and not item.config.getoption("--slow"):
        pytest.skip("needs --slow")


@pytest.fixture(autouse=True)
def seed_sionna():
    from sionna.phy import config

    config.seed = 1


@pytest.fixture(params=["native", "tensor"])
def engine(request):
    """Runs a test on both engines. Layers left at engine="auto" take the one whose turn it is."""
    with default_engine(request.param):
        yield request.param
