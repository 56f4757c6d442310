"""The emulator's cache of libraries, which each emulated device's thread fills."""

import ctypes
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

from tests.gpu.emulator import building


def test_two_threads_build_the_same_library_at_once(tmp_path, monkeypatch):
    both_compiled, run = threading.Barrier(2, timeout=120), subprocess.run

    def compile_and_wait(*command, **options):
        done = run(*command, **options)
        both_compiled.wait()
        return done

    monkeypatch.setattr(building, "CACHE", tmp_path)
    monkeypatch.setattr(subprocess, "run", compile_and_wait)
    with ThreadPoolExecutor(2) as pool:
        paths = list(pool.map(building.built, ['extern "C" int seven() { return 7; }'] * 2))
    assert [ctypes.CDLL(path).seven() for path in paths] == [7, 7]
    assert len(list(tmp_path.iterdir())) == 1
