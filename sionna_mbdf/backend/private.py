"""Access to names that their owners may change without notice.

Use one only if it prevents a wrong result or buys a large speed-up, and say which beside it.
"""

import functools
import importlib
from importlib import metadata
from typing import Any


@functools.cache
def find(module: str, name: str) -> Any:
    """`name` (which may have dots) in `module`, or None if this version lacks it."""
    try:
        return functools.reduce(getattr, name.split("."), importlib.import_module(module))
    except (ImportError, AttributeError):
        return None


def need(module: str, name: str, purpose: str) -> Any:
    """As `find`, where there is no way to do without the name."""
    found = find(module, name)
    if found is None:
        raise _missing(module, f"{module}.{name}", purpose)
    return found


def attribute(owner: Any, name: str, purpose: str) -> Any:
    """A private attribute of an object."""
    if not hasattr(owner, name):
        raise _missing(type(owner).__module__, f"{type(owner).__name__}.{name}", purpose)
    return getattr(owner, name)


def _missing(module: str, name: str, purpose: str) -> RuntimeError:
    library = module.partition(".")[0]
    owners = metadata.packages_distributions().get(library, [])
    installed = ", ".join(f"{owner} {metadata.version(owner)}" for owner in owners) or library
    return RuntimeError(
        f"sionna_mbdf needs {name} {purpose}, but the installed {installed} lacks it; "
        "install a version that sionna_mbdf supports"
    )
