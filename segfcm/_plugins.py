"""Folders in which each file adds one thing, such as a filter or a format."""

import pkgutil
from functools import cache
from importlib import import_module
from types import ModuleType


@cache
def module_names(package: ModuleType) -> tuple[str, ...]:
    """The names of a package's modules, with hyphens for underscores, without importing them."""
    modules = pkgutil.iter_modules(package.__path__)
    return tuple(sorted(module.name.replace("_", "-") for module in modules))


def load(package: ModuleType, name: str) -> ModuleType:
    """One of a package's own modules, whose name the caller has checked."""
    return import_module(f"{package.__name__}.{name.replace('-', '_')}")


def load_step(module: str) -> ModuleType:
    """A module of `_steps`, by its name in a table of `MODULES`."""
    return load_module(f"_steps.{module}")


def load_module(name: str) -> ModuleType:
    return import_module(f"segfcm.{name}")
