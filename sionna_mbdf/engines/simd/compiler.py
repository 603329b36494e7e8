"""From LLVM's text to a function in memory, through a cache on disk.

A cache file is named after the hash of the kernel's whole text, the CPU and LLVM's version, so it
is never outdated, and it starts with the hash of its content, so damage is noticed.
"""

import contextlib
import ctypes
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import llvmlite
from llvmlite import binding as llvm

from . import target
from .trace import ENTRY

# See `trace.py`.
_SIGNATURE = ctypes.CFUNCTYPE(
    ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p
)
_DIGEST_SIZE = hashlib.sha256().digest_size
_engines: list[llvm.ExecutionEngine] = []  # they own the machine code
_announced: set[str] = set()  # the kernels whose compilation has been reported on stderr


def cache_folder() -> Path:
    """Beside Numba's cache if the user has placed that, and otherwise in the user's own."""
    base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return Path(base or Path.home() / ".cache", "sionna-mbdf")


def _machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(target.TRIPLE).create_target_machine(
        cpu=target.CPU,
        features=target.FEATURES,
        opt=2,
        reloc="pic" if target.TRIPLE.startswith("ppc") else "default",
        jit=True,
    )


def _optimise(module: llvm.ModuleRef, machine: llvm.TargetMachine, briefly: bool) -> None:
    """Run LLVM's usual passes or, `briefly`, a few: half the time, but slower gathers in loops."""
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = False
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    if briefly:
        passes.add_sroa_pass()
        passes.add_aggressive_dce_pass()
        passes.add_loop_rotate_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, options))
    if not briefly:
        builder = llvm.create_pass_builder(machine, options)
        builder.getFunctionPassManager().run(module.get_function(ENTRY), builder)


def _compile(text: str, briefly: bool) -> bytes:
    machine = _machine()
    # A context of its own, since Numba may be at work in the global one.
    module = llvm.parse_assembly(text, llvm.create_context())
    module.data_layout = str(machine.target_data)
    module.verify()
    _optimise(module, machine, briefly)
    # Loop strength reduction takes most of the time, and makes no kernel faster. Its switch is
    # shared with Numba.
    llvm.set_option("sionna-mbdf", "-disable-lsr=true")
    try:
        return machine.emit_object(module)
    finally:
        llvm.set_option("sionna-mbdf", "-disable-lsr=false")


def _read(name: str) -> bytes | None:
    with contextlib.suppress(OSError, RuntimeError):  # the latter: no home folder
        content = (cache_folder() / name).read_bytes()
        if (
            hashlib.sha256(name.encode() + content[_DIGEST_SIZE:]).digest()
            == content[:_DIGEST_SIZE]
        ):
            return content[_DIGEST_SIZE:]
    return None


def _write(name: str, code: bytes) -> None:
    """Without a writable folder, each process compiles for itself."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = cache_folder()
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as private:
            draft = Path(private, name)
            draft.write_bytes(hashlib.sha256(name.encode() + code).digest() + code)
            draft.replace(folder / name)


def load(text: str, title: str, briefly: bool) -> Callable[..., int]:
    """The kernel that `text` defines. It runs without Python's lock. Not thread-safe."""
    key = repr((text, target.CPU, target.FEATURES, llvmlite.__version__))
    name = hashlib.sha256(key.encode()).hexdigest()[:32] + ".bin"
    code = _read(name)
    if code is None:
        if title not in _announced and sys.stderr is not None:
            _announced.add(title)
            print(f"sionna-mbdf: compiling '{title}' for this CPU, once.", file=sys.stderr)
        code = _compile(text, briefly)
        _write(name, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly("", llvm.create_context()), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return _SIGNATURE(engine.get_function_address(ENTRY))
