"""What the command does before it has work, in processes of its own."""

import os
import subprocess
import sys

import pytest

CALLS = """
import sys
from sionna_mbdf.cli import main
for words in sys.argv[1:]:
    try:
        main(words.split())
    except SystemExit as stop:
        print("status", stop.code)
heavy = {"keras", "tensorflow", "torch", "sionna", "numba", "scipy", "matplotlib"}
print("loaded", sorted(heavy & set(sys.modules)))
"""

# Ctrl-C arrives while a library loads that, like many, takes any exception for its own failure.
INTERRUPTING = """
import os, signal, sys
class Finder:
    def find_spec(self, name, path=None, target=None):
        if name == sys.argv[0]:
            try:
                os.kill(os.getpid(), signal.SIGINT)
            except BaseException:
                raise RuntimeError("cannot load")
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Finder())
sys.argv[:] = sys.argv[1], "compare"
from sionna_mbdf.cli import main
sys.exit(main())
"""


def python(code, folder, *arguments):
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8", timeout=300)


def test_help_and_mistakes_load_no_backend(tmp_path):
    fine = ["--help", "--version", "compare --help", "train --help", "reproduce --help"]
    wrong = ["comprae", "train --stpes 3", "reproduce --fill", "compare --modulation 8psk"]
    wrong += ["compare --detectors best", "compare --channel tdl-a --batch-size 1000000"]
    lines = python(CALLS, tmp_path, *fine, *wrong).stdout.splitlines()
    statuses = [line for line in lines if line.startswith("status")]
    assert statuses == ["status 0"] * len(fine) + ["status 2"] * len(wrong)
    assert lines[-1] == "loaded []"


@pytest.mark.skipif(os.name == "nt", reason="a process cannot send itself Ctrl-C")
@pytest.mark.parametrize("library", ["numpy", "keras"])
def test_ctrl_c_during_start_up_prints_no_traceback(tmp_path, library):
    done = python(INTERRUPTING, tmp_path, library)
    assert done.returncode == 130
    assert done.stderr.strip().startswith("Interrupted") and "Traceback" not in done.stderr
