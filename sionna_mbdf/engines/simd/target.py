"""The CPU that kernels are compiled for. Numba's environment variables override it."""

import os

from llvmlite import binding as llvm


def _host_features() -> str:
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on some platforms
        return ""


TRIPLE = llvm.get_process_triple()
CPU = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
FEATURES = os.environ.get("NUMBA_CPU_FEATURES", "" if CPU == "generic" else _host_features())
X86 = TRIPLE.startswith("x86_64")

# The number of lanes: the float32 values in an AVX-512 register, or else in an AVX2 one.
WIDTH = 16 if "+avx512f" in FEATURES else 8


def checks_bounds() -> bool:
    """Whether every index is to be checked."""
    return os.environ.get("NUMBA_BOUNDSCHECK", "0") not in ("", "0")
