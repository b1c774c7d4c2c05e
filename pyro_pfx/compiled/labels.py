"""Lets a traced number be written into the name of a site, and into no other text.

The trace must not depend on the number's value, and text could steer it unseen: as the key of a
dictionary, say. So the number is written as a mark, and each mark has to turn up in a site's name.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from torch import Tensor

from ..program.program import Step
from ..program.weighing import WeightMessenger
from .doubts import doubt
from .reasons import Uncompilable, users_line

_FIRST_MARK = 7_391_046_285_000_000  # digits, so that "%d" can write one too
_MARK = re.compile(str(_FIRST_MARK)[:10] + r"\d{6}")
_COUNT = r"\s*-?\d[\d.]*"
_active: "Labels | None" = None


def written(text: str, value: Tensor) -> str:
    """What to write for a traced number that now reads as ``text``."""
    return text if _active is None else _active.mark(text, value)


class Labels:
    def __init__(self) -> None:
        self._marks: dict[str, tuple[str, Tensor]] = {}
        self._astray: dict[str, str | None] = {}  # and where each was written
        self._templates: dict[tuple[str, ...], str | None] = {}  # the text around the marks
        self._counts: dict[str, list[Tensor]] = {}  # in each name, when it was first met

    def mark(self, text: str, value: Tensor) -> str:
        mark = str(_FIRST_MARK + len(self._marks))
        self._marks[mark], self._astray[mark] = (text, value), users_line()
        return mark

    def _resolve(self, name: str) -> str:
        marks = _MARK.findall(name)
        for mark in marks:
            self._templates.setdefault(tuple(_MARK.split(name)), self._astray.pop(mark, None))
        name = _MARK.sub(lambda found: self._marks[found[0]][0], name)
        # A guide's name and the model's may agree in this step, and not in a later one.
        counts = [self._marks[mark][1] for mark in marks]
        for count, first in zip(counts, self._counts.setdefault(name, counts), strict=False):
            if count is not first:
                doubt((count != first).any())
        return name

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

    def check(self, texts: Iterable[tuple[str, bool]]) -> None:
        """``texts`` are all that the step could compare a name with, and which are literals."""
        for line in self._astray.values():
            raise Uncompilable("the step writes a count into text that names no site", line)
        for text, is_literal in texts if self._templates else ():
            for parts, line in self._templates.items():
                is_name = re.fullmatch(_COUNT.join(map(re.escape, parts)), text)
                counts = re.findall(_COUNT, text) if is_literal else ()
                if is_name or any(text in count.join(parts) for count in counts):
                    cause = (
                        f"a count names a site, and the step may compare that name with {text!r}"
                    )
                    raise Uncompilable(cause, line)
