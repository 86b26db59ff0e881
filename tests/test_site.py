"""The manual builds into a site, and does not if anything in it is broken. `.ci/run` builds the real one."""

import runpy
from pathlib import Path

import pytest

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:myst_parser")

SITE = Path(__file__).parents[1] / "docs/site"
GUIDE = r"""# Land

## Shadow prices

[Home](../README.md), [this section](#shadow-prices), a [script](../solve.py) and ![a map](images/map.svg).

$$
r = \frac{1}{\mu}
$$
"""


@pytest.fixture
def build(tmp_path, monkeypatch):
    """Builds a manual of two pages into `site`, with some more text on the first, and gives the status."""
    monkeypatch.syspath_prepend(SITE)
    (tmp_path / "docs/images").mkdir(parents=True)
    (tmp_path / "docs/images/map.svg").write_text('<svg xmlns="http://www.w3.org/2000/svg"/>')
    (tmp_path / "docs/land.md").write_text(GUIDE)
    (tmp_path / "solve.py").write_text("solved = True\n")

    def run(text):
        (tmp_path / "README.md").write_text(f"# Home\n\n[Prices](docs/land.md#shadow-prices)\n\n{text}\n")
        return runpy.run_path(str(SITE / "build.py"))["build"](tmp_path, tmp_path / "site", {})

    return run


def test_a_sound_manual_gets_links_equations_and_search(build, tmp_path):
    assert build("See `docs/land.md`.") == 0
    home, guide = ((tmp_path / "site" / page).read_text("utf-8") for page in ("index.html", "docs/land.html"))
    assert 'href="docs/land.html#shadow-prices"' in home
    assert "<mfrac>" in guide
    assert "solved" in (tmp_path / "site/solve.py.html").read_text("utf-8")
    assert '"shadow"' in (tmp_path / "site/searchindex.js").read_text("utf-8")


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("[a page](docs/gone.md)", "docs/gone"),
        ("`docs/gone.md`", "docs/gone"),
        ("[a script](gone.py)", "gone.py"),
        ("[a section](docs/land.md#gone)", "gone"),
        ("[a section here](#gone)", "gone"),
        ("![an image](docs/images/gone.png)", "gone.png"),
        ("$$\n\\frac{1}{\n$$", "malformed equation"),
    ],
)
def test_anything_broken_fails_the_build_and_is_named(build, text, named, tmp_path, capsys):
    assert build(text) != 0
    (warning,) = [line for line in capsys.readouterr().err.splitlines() if "WARNING" in line]
    assert "README.md" in warning
    assert named in warning
    assert not (tmp_path / "site").exists()
