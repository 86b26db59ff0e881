"""The Python blocks of each page run in order, in one namespace, beside a copy of the models."""

import re
import shutil
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^ *```python\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
PAGES = {
    page: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}


@pytest.mark.parametrize(
    "page",
    # test_tutorials.py runs the tutorials, and checks what they print
    [page for page in PAGES if BLOCK.search(PAGES[page]) and not page.match("docs/*tutorial.md")],
    ids=lambda p: p.relative_to(ROOT).as_posix(),
)
def test_the_code_on_a_page_runs(page, models, tmp_path, monkeypatch):
    shutil.copytree(models, tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(PAGES[page]):
        above = "\n" * PAGES[page].count("\n", 0, block.start(1))  # so that a traceback gives the page's line
        exec(compile(above + textwrap.dedent(block[1]), str(page), "exec"), namespace)
