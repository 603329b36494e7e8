"""Runs `sionna-mbdf compare` in this process, quickly, and reads what it wrote."""

from sionna_mbdf.cli import main
from sionna_mbdf.studies import Result

QUICK = "--mode eager --max-batches 1 --no-timing --no-plot --quiet"


def compare(folder, flags, quick=QUICK):
    before = set(folder.glob("compare-*.json"))
    assert main(["compare", "--output", str(folder), *quick.split(), *flags.split()]) == 0
    (path,) = set(folder.glob("compare-*.json")) - before or before
    return Result.load(path)
