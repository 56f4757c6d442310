"""Lets a result show itself in a notebook."""

import importlib
from typing import Any


def notebook_html(result: Any) -> str:
    """The pictures need matplotlib and the layers above the results, so those load only now."""
    return importlib.import_module("nhc_accel.report.notebook").html_of(result)
