"""Prints a paper's tables and saves them, with its pictures, in a folder."""

import importlib.util
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ..core.tables import format_table


class Report:
    def __init__(self, folder: Path, paper: str) -> None:
        self._folder, self._paper = folder, paper
        self._page = folder / f"{paper}.md"
        folder.mkdir(parents=True, exist_ok=True)
        self._page.write_text("", encoding="utf-8")

    def table(self, title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        self.say(f"{self._paper}: {title}\n\n{format_table(header, rows)}")

    def say(self, text: str) -> None:
        print(f"\n{text}", flush=True)
        with self._page.open("a", encoding="utf-8") as page:
            page.write(f"{text}\n\n")

    def picture(self, name: str, rows: int, columns: int, draw: Callable[..., None]) -> None:
        """Calls ``draw(plots, *axes)``, if matplotlib is installed."""
        if importlib.util.find_spec("matplotlib") is None:
            print(f"(the picture {name!r} needs matplotlib)")
            return
        from matplotlib.figure import Figure

        from .. import plots

        figure = Figure(figsize=(6 * columns, 3 * rows), layout="constrained")
        axes: Any = figure.subplots(rows, columns, squeeze=False)
        draw(plots, *axes.flat)
        path = self._folder / f"{self._paper}-{name}.png"
        figure.savefig(path, dpi=80)
        self.say(f"![{name}]({path.name})")
