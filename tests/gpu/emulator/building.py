"""Builds shared libraries with g++, and keeps them between runs."""

import hashlib
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
CACHE = Path(sys.prefix) / "emulated-kernels"
_COMPILER = ("g++", "-std=c++17", "-shared", "-fPIC", "-w")
_HEADERS = b"".join(path.read_bytes() for path in sorted(HERE.rglob("*.*h")))


def built(source, *flags):
    """The path of the library for this C++ source."""
    digest = hashlib.sha256(repr((source, flags)).encode() + _HEADERS).hexdigest()[:20]
    library = CACHE / f"{digest}.so"
    if not library.exists():
        CACHE.mkdir(exist_ok=True)
        # Other threads and processes may be building the same source.
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            partial = Path(folder, library.name)
            command = [*_COMPILER, *flags, "-xc++", "-", "-o", partial]
            done = subprocess.run(command, input=source, capture_output=True, text=True)
            if done.returncode:
                raise RuntimeError(f"g++ refused a kernel:\n{done.stderr[:3000]}")
            partial.replace(library)
    return str(library)
