import io
import math
import re

import pytest
import torch

import pyro_pfx as pfx
from pyro_pfx.__main__ import main
from pyro_pfx.core.progress import progress
from pyro_pfx.core.tables import format_number, format_table
from pyro_pfx.papers import PAPERS
from pyro_pfx.papers.trial import average, summary


@pytest.mark.slow
def test_the_demo(capsys):
    main([])
    printed = capsys.readouterr().out
    assert "-639.2414" in printed and printed.count("corrected-chaotic-crow-search") == 2
    assert printed.index("tempered-gravitational-field") < printed.index("Nile")


def missing_figures(page):
    """The lines with a figure that is not finite. In a table NaN prints as "-", or as a death."""
    return [line for line in page.splitlines() if re.search(r"\| - |\b(nan|inf|died)\b", line)]


@pytest.mark.slow_unless({"paper": "genetic"})
@pytest.mark.parametrize("paper", PAPERS)
def test_reproduce(paper, tmp_path):
    main(["reproduce", paper, "--series", "2", "--output", str(tmp_path)])
    page = (tmp_path / f"{paper}.md").read_text(encoding="utf-8")
    assert "| plain (" in page and not re.search(r"^\| plain(?! \()", page, re.MULTILINE)
    assert missing_figures(page) == []
    assert page.count("![") == len(list(tmp_path.glob("*.png"))) > 0


@pytest.mark.parametrize("planted", [math.nan, math.inf])
def test_a_planted_figure_is_seen_to_be_missing(planted):
    def page(value):
        values = torch.tensor([value, value, -1.0])
        cells = format_number(value), average(values[:2]), summary(values[:2]), summary(values)
        return format_table(["filter", "figure", "blank"], [["a - b", cell, ""] for cell in cells])

    assert len(missing_figures(page(planted))) == 4
    assert missing_figures(page(-2.0)) == []


@pytest.mark.parametrize(
    ("arguments", "code", "text"),
    [
        (["--version"], 0, pfx.__version__),
        (["--help"], 0, "reproduce"),
        (["reproduce", "nonsense"], 2, "chaotic-crow-search"),
        (["reproduce", "--series", "0"], 2, "at least 2"),
    ],
)
def test_flags(arguments, code, text, capsys):
    with pytest.raises(SystemExit) as stopped:
        main(arguments)
    assert stopped.value.code == code and text in "".join(capsys.readouterr())


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_gets_a_bar_and_only_one(terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr("pyro_pfx.core.progress._DELAY", 0)
    assert [list(progress("ab", "inner")) for _ in progress("c", "outer")] == [["a", "b"]]
    assert ("outer" in screen.getvalue()) == terminal and "inner" not in screen.getvalue()
