"""Packages that only an extra installs."""

from importlib import import_module
from types import ModuleType

from linfit._base.errors import LinfitError


def optional_module(module: str, purpose: str, package: str = "") -> ModuleType:
    """`package` is the name to install, where the module's does not give it."""
    try:
        return import_module(module)
    except ImportError:
        package = package or module.partition(".")[0].replace("_", "-")
        raise LinfitError(f"{purpose} needs the package {package}. Install it: pip install {package}") from None
