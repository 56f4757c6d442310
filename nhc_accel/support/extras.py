"""Imports an optional library, or names the extra that installs it."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}. Install the `{extra}` extra of nhc_accel: "
            f'pip install ".[{extra}]" in its checkout, or pip install {module}.'
        ) from error
