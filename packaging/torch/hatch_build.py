"""Finds the package: two folders up in a checkout, and beside this file in a source archive."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface
from hatchling.version.core import VersionFile

HERE = Path(__file__).resolve().parent
ROOT = HERE if (HERE / "PKG-INFO").exists() else HERE.parents[1]


class Version(MetadataHookInterface):
    """Takes the version from the package."""

    def update(self, metadata: dict[str, Any]) -> None:
        metadata["version"] = VersionFile(str(ROOT), "sionna_mbdf/__init__.py").read(pattern=True)


class Package(BuildHookInterface):
    """Puts the package into the source archive and into the wheel."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        build_data["force_include"][str(ROOT / "sionna_mbdf")] = "sionna_mbdf"
