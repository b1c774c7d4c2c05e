"""Progress bars that appear only for long work, and only where someone is watching."""

import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

Item = TypeVar("Item")

_DELAY = 2  # seconds
_shown = False
_status: Any = None


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
    """Iterate over ``items``. Of nested loops only the outermost gets a bar."""
    global _shown
    if _shown or not _is_watched():
        yield from items
        return
    from tqdm.auto import tqdm

    _shown = True
    try:
        yield from tqdm(items, desc=label, total=total, delay=_DELAY, leave=False)
    finally:
        _shown = False


@contextmanager
def stopwatch(label: str) -> Iterator[None]:
    """For work of unknown length: shows the time so far, and what was last announced."""
    global _status
    if _status is not None or not _is_watched():
        yield
        return
    from tqdm.auto import tqdm

    line = tqdm(desc=label, bar_format="{desc}: {elapsed}{postfix}", delay=_DELAY, leave=False)
    finished = threading.Event()

    def tick() -> None:
        while not finished.wait(0.25):
            line.update(0)

    _status, ticker = line, threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        _status = None
        finished.set()
        ticker.join()
        line.close()


def announce(stage: str) -> None:
    if _status is not None:
        _status.set_postfix_str(stage, refresh=False)
