"""Whether the CPU kernels are compiled, and when compiling them pays.

Compiling runs in child processes, which Ctrl-C and the parent's exit end at once. They fill
Numba's cache and leave a marker.
"""

import atexit
import os
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from nhc_accel.kernels.markers import is_done, state_file, state_folder

PARTS = ("narrow", "wide")
# Small jobs go uncompiled until they have lost this long in all, counting each process as
# having lost a little. That is near the time that compiling takes, so neither choice costs much.
_PATIENCE_SECONDS, _LEAST_LOSS = 25.0, 2.0

_lock = threading.Lock()
_children: list[subprocess.Popen] = []
_state: dict[str, float] = {"ready": False, "jobs": 0}


def is_ready() -> bool:
    _state["ready"] = _state["ready"] or all(map(is_done, PARTS))
    return bool(_state["ready"])


def use_compiled(seconds: float) -> bool:
    """For a job that would take about this much longer uncompiled; 0 if it is no job to count."""
    if is_ready() or not seconds:
        return is_ready()
    ledger, lost = state_file("lost"), _state.get("lost", 0.0)
    with suppress(OSError, ValueError):
        lost = float(ledger.read_text(encoding="utf-8")) if ledger else lost
    lost += seconds if _state["jobs"] else max(seconds, _LEAST_LOSS)
    _state["lost"], _state["jobs"] = lost, _state["jobs"] + 1
    # A process that keeps fitting compiles on the side, and waits only for a job that is long.
    if lost > _PATIENCE_SECONDS and (
        _state["jobs"] == 1 or seconds > _PATIENCE_SECONDS or not ledger
    ):
        compile_now()
    elif ledger is not None:
        with suppress(OSError):
            ledger.write_text(str(lost), encoding="utf-8")
        if _state["jobs"] > 2:
            _start()
    return is_ready()


def _start() -> list[subprocess.Popen]:
    with _lock:
        if not _children:
            paths = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, sys.path)])
            _children.extend(
                # A child ends when its input closes, which it does however this process ends.
                subprocess.Popen(
                    [sys.executable, "-m", "nhc_accel.kernels.cpu.warming", part],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | {"PYTHONPATH": paths},
                )
                for part in PARTS
                if not is_done(part)
            )
        return list(_children)


@atexit.register
def _stop() -> None:
    while _children:
        with _children.pop() as child:
            child.kill()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_children.clear)


def compile_now() -> None:
    if is_ready():
        return
    if sys.stderr is not None:
        print(
            "nhc_accel: compiling the CPU kernels, once; it takes about a minute.",
            file=sys.stderr,
            flush=True,
        )
    try:
        with suppress(OSError):
            for child in _start() if state_folder() else ():
                child.wait()
    finally:
        _stop()
    if not is_ready():
        # With nowhere to keep them, or if a child failed, they are compiled here; errors then show.
        from nhc_accel.kernels.cpu import warming

        for part in PARTS:
            warming.run(part)
        _state["ready"] = True
