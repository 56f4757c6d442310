"""Lets a result show itself in a notebook."""

import importlib
from typing import Any


def notebook_html(result: Any) -> str:
    """The one call up the layers, made by name so that no result's module depends on it.

    The pictures need matplotlib, which therefore loads only now.
    """
    return importlib.import_module("nhc_accel.report.notebook").html_of(result)
