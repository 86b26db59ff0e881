"""The tutorials show what their code prints, and their sentences quote what is shown.

A `text` block straight after a `python` block is its output, in which `...` stands for anything.
"""

import doctest
import re
from pathlib import Path

import pandas as pd
import pytest

TUTORIALS = sorted(Path(__file__).parent.parent.glob("docs/*tutorial.md"))
STEP = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
FENCED = re.compile(r"^```.*?^```", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(?<![\w.])\d+(?:[,_]\d{3})*(?:\.\d+)?")
VARYING = re.compile(r"\d+ iterations?|[\d.]+ s\b|(?<=residual )\d(e-\d+)?")  # from one machine to another

each_tutorial = pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)


def agree(shown, printed):
    shown, printed = (VARYING.sub("#", text) for text in (shown, printed))
    return doctest.OutputChecker().check_output(
        shown, printed, doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )


def unsupported(section):
    """The figures in a section's sentences that are no rounding of one in its code or output."""
    shown = [float(number.replace(",", "")) for number in NUMBER.findall("".join(FENCED.findall(section)))]
    prose = re.sub(r"\]\(.*?\)|[Ss]tep \d", "", FENCED.sub("", section).partition("\n")[2])
    missing = []
    for match in NUMBER.finditer(prose):
        figure, digits = float(match[0].replace(",", "")), len(match[0].partition(".")[2])
        scales = (1, 100) if prose.startswith("%", match.end()) else (1,)
        if not any(round(scale * number, digits) == figure for number in shown for scale in scales):
            missing.append(match[0])
    return missing


@each_tutorial
def test_a_tutorial_shows_what_its_code_prints(page, beside_models, capsys):
    text, namespace, stale = page.read_text(encoding="utf-8"), {"__name__": "__main__"}, []
    for step in STEP.finditer(text):
        line = text.count("\n", 0, step.start(1))
        with pd.option_context("display.width", 120, "display.max_columns", 20):
            exec(compile("\n" * line + step[1], str(page), "exec"), namespace)
        if not agree(step[2] or "", printed := capsys.readouterr().out):
            stale.append(f"The code at {page.name}:{line} now prints:\n{printed}")
    if stale:
        pytest.fail("\n".join(stale), pytrace=False)


@each_tutorial
def test_a_tutorial_quotes_the_figures_that_it_shows(page):
    steps = [section for section in page.read_text(encoding="utf-8").split("\n## ") if "```python" in section]
    assert len(steps) >= 5
    assert [figure for step in steps for figure in unsupported(step)] == []


def test_a_wrong_figure_is_noticed_and_another_time_is_not():
    shown = "Found (3 iterations, 0.2 s). Largest residual 2e-11.\nrent 1,204.5\n"
    assert agree(shown, "Found (4 iterations, 1.31 s). Largest residual 0.\nrent   1,204.5\n")
    assert not agree(shown, shown.replace("204.5", "204.6"))
    assert not agree("", shown)
    section = "1. Rents\n```text\n1204.4 0.052\n```\nThey are 1,204 and not 1,205, up by 5.2% and not by 5.2."
    assert unsupported(section) == ["1,205", "5.2"]
