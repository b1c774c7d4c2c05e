"""Progress bars that appear only for long work, and only where someone is watching."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

_DELAY = 2  # seconds
_shown = False


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
    """Iterate over ``items``. Of nested loops only the outermost gets a bar."""
    global _shown
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if _shown or not watched:
        yield from items
        return
    from tqdm.auto import tqdm

    _shown = True
    try:
        yield from tqdm(items, desc=label, total=total, delay=_DELAY, leave=False)
    finally:
        _shown = False
