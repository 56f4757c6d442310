"""Progress bars that appear only once a stage has taken a while."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY_SECONDS = 1.0


@contextmanager
def progress_bar(
    stage: str, total: int, unit: str, show: bool | None, *, initial: int = 0
) -> Iterator[Callable[[int], None]]:
    """Yields `advance(count)`, safe on any thread. `show=None` shows a bar on a terminal."""
    if not (show or (show is None and sys.stderr is not None and sys.stderr.isatty())):
        yield lambda count: None
        return
    from tqdm import tqdm

    lock = threading.Lock()
    with tqdm(
        desc=stage, total=total, unit=f" {unit}", initial=initial, delay=_DELAY_SECONDS
    ) as bar:

        def advance(count: int) -> None:
            with lock:
                bar.update(count)

        yield advance
