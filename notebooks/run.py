"""Run the notebooks and store their output or, with --reduced, only check that they run."""

import argparse
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def is_log(output: nbformat.NotebookNode) -> bool:
    """Whether an output of a cell is a log line. TensorFlow writes some to stdout."""
    return output.get("name") == "stderr" or output.get("text", "").startswith("WARNING:tensorflow")


def run(path: Path, store: bool) -> None:
    """Execute one notebook. Log lines are not stored."""
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=1800, record_timing=False).execute()
    if store:
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = [out for out in cell.outputs if not is_log(out)]
        nbformat.write(notebook, path)
    print(f"{path.name}: ok", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="all by default")
    parser.add_argument("--reduced", action="store_true", help="tiny sizes; store nothing")
    args = parser.parse_args()
    os.environ.pop("MPLBACKEND", None)  # figures must go into the notebook
    if args.reduced:
        os.environ["MBDF_REDUCED"] = "1"
    paths = args.notebooks or sorted(Path(__file__).parent.glob("*.ipynb"))
    with ThreadPoolExecutor(2 if args.reduced else 1) as pool:  # full runs take timings
        list(pool.map(lambda path: run(path, not args.reduced), paths))
