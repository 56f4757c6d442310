"""The versions that a result or a sweep records."""

import platform
import sys

from nhc_accel._version import __version__


def library_versions() -> dict[str, str]:
    """Of this package, Python, and the numerical libraries that are loaded."""
    libraries = ("numpy", "scipy", "numba", "array_api_compat", "cupy", "torch", "triton")
    loaded = {name: getattr(sys.modules.get(name), "__version__", None) for name in libraries}
    versions = {name: str(version) for name, version in loaded.items() if version}
    return {"nhc_accel": __version__, "python": platform.python_version(), **versions}
