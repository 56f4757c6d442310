"""Child processes that import only what is installed, and end with their parent."""

import os
import sys
import threading
import time
from pathlib import Path
from typing import Any

_POLL_SECONDS = 0.5


def python_child(*arguments: str) -> dict[str, Any]:
    """Arguments of `subprocess.Popen` for a Python that finds this package.

    The working folder is left off its path: a `random.py` among the user's data must not be run.
    """
    paths = [path for path in sys.path if Path(path).resolve() != Path.cwd().resolve()]
    # First, so that this copy of the package wins, unless the path has its own place for it.
    if (home := str(Path(__file__).parents[2])) not in paths:
        paths.insert(0, home)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    return {"args": [sys.executable, "-P", *arguments], "env": environment}


def exit_with(parent: int) -> None:
    """End this process when `parent` ends, even if that is killed.

    It polls, since on Windows a thread that waits on standard input hangs the import of SciPy.
    """
    import psutil

    def watch() -> None:
        try:
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_POLL_SECONDS)
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
