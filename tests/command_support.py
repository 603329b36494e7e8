"""Runs `sionna-mbdf compare` in this process, quickly, and reads what it wrote."""

from sionna_mbdf.cli import main
from sionna_mbdf.studies import Result
from sionna_mbdf.studies.links.estimators import Estimator

UNLIMITED = "--mode eager --no-timing --no-plot --quiet"
QUICK = f"{UNLIMITED} --max-batches 1"

NUMPY_ZF = """
import numpy as np

class ZeroForcing:
    def __init__(self, num_streams, gain=+1):
        self.gain = gain

    def __call__(self, y, h, s):
        x = (np.linalg.pinv(np.asarray(h)) @ np.asarray(y)[..., None])[..., 0]
        return -self.gain * np.stack([x.real, x.imag], axis=-1)
"""


def compare(folder, flags, quick=QUICK):
    before = set(folder.glob("compare-*.json"))
    assert main(["compare", "--output", str(folder), *quick.split(), *flags.split()]) == 0
    (path,) = set(folder.glob("compare-*.json")) - before or before
    return Result.load(path)


def observe(link, x):
    """A batch of a built-in link, as a detector sees it."""
    return Estimator(link, link.settings.csi)(link(x))
