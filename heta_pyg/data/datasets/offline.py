"""Importing ogb without its check for updates."""

import importlib
import sys
from types import ModuleType
from typing import Any


def import_ogb(module: str) -> ModuleType:
    """Import `ogb.<module>`. On its first import ogb asks PyPI for its latest version, unless `outdated` is absent."""
    modules: dict[str, Any] = sys.modules
    if "ogb" not in modules:
        outdated, modules["outdated"] = modules.get("outdated"), None
        try:
            importlib.import_module("ogb")
        finally:
            del modules["outdated"]
            if outdated is not None:
                modules["outdated"] = outdated
    return importlib.import_module(f"ogb.{module}")
