"""`python -m sionna_mbdf` is the `sionna-mbdf` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
