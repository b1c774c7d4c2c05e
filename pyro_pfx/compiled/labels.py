"""Lets a traced number be written into the name of a site, and into no other text.

The trace must not depend on the number's value, and text could steer it unseen: as the key of a
dictionary, say. So the number is written as a mark, and each mark has to turn up in a site's name.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from ..program.program import Step
from ..program.weighing import WeightMessenger
from .reasons import Uncompilable, users_line

_FIRST_MARK = 7_391_046_285_000_000  # digits, so that "%d" can write one too
_MARK = re.compile(str(_FIRST_MARK)[:10] + r"\d{6}")
_active: "Labels | None" = None


def written(text: str) -> str:
    """What to write for a traced number that now reads as ``text``."""
    return text if _active is None else _active.mark(text)


class Labels:
    def __init__(self) -> None:
        self._texts: dict[str, str] = {}
        self._astray: dict[str, str | None] = {}  # and where each was written
        self._patterns: dict[str, str | None] = {}

    def mark(self, text: str) -> str:
        mark = str(_FIRST_MARK + len(self._texts))
        self._texts[mark], self._astray[mark] = text, users_line()
        return mark

    def _resolve(self, name: str) -> str:
        for mark in _MARK.findall(name):
            pattern = r"\s*-?[\d.]+".join(map(re.escape, _MARK.split(name)))
            self._patterns.setdefault(pattern, self._astray.pop(mark, None))
        return _MARK.sub(lambda found: self._texts[found[0]], name)

    @contextmanager
    def marking(self) -> Iterator[None]:
        global _active
        resolve = self._resolve

        class Resolving(WeightMessenger):
            def _process_message(self, msg: Any) -> None:
                if msg["type"] == "sample":
                    msg["name"] = resolve(msg["name"])
                super()._process_message(msg)

        before, _active = _active, self
        try:
            with patch.object(Step, "weigher", Resolving):
                yield
        finally:
            _active = before

    def check(self, texts: Iterable[str]) -> None:
        """``texts`` are all that the step could compare a name with."""
        for line in self._astray.values():
            raise Uncompilable("the step writes a count into text that names no site", line)
        for text in texts if self._patterns else ():
            for pattern, line in self._patterns.items():
                if re.fullmatch(pattern, text):
                    cause = f"a count names a site, and the step may look that name up as {text!r}"
                    raise Uncompilable(cause, line)
