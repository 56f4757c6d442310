"""Builds shared libraries with g++, and keeps them between runs."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
CACHE = Path(sys.prefix) / "emulated-kernels"
_HEADERS = b"".join(path.read_bytes() for path in sorted(HERE.rglob("*.*h")))


def built(source, *flags):
    """The path of the library for this C++ source."""
    digest = hashlib.sha256(repr((source, flags)).encode() + _HEADERS).hexdigest()[:20]
    library = CACHE / f"{digest}.so"
    if not library.exists():
        CACHE.mkdir(exist_ok=True)
        partial = library.with_suffix(f".{os.getpid()}")
        command = [
            "g++",
            "-std=c++17",
            "-shared",
            "-fPIC",
            "-w",
            *flags,
            "-xc++",
            "-",
            "-o",
            partial,
        ]
        done = subprocess.run(command, input=source, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"g++ refused a kernel:\n{done.stderr[:3000]}")
        partial.replace(library)
    return str(library)
