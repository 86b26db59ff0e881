"""The manual builds into a site, and does not if anything in it is broken. `.ci/run` builds the real one."""

import runpy
from pathlib import Path

import pytest

from rbsm_opt.land import LandResult

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # from Sphinx's extensions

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

    def run(text, generated=None):
        (tmp_path / "README.md").write_text(f"# Home\n\n[Prices](docs/land.md#shadow-prices)\n\n{text}\n")
        return runpy.run_path(str(SITE / "build.py"))["build"](tmp_path, tmp_path / "site", generated or {})

    return run


def test_a_sound_manual_gets_links_equations_and_search(build, tmp_path):
    assert build("See `docs/land.md`.") == 0
    home, guide = ((tmp_path / "site" / page).read_text("utf-8") for page in ("index.html", "docs/land.html"))
    assert 'href="docs/land.html#shadow-prices"' in home
    assert "<mfrac>" in guide
    assert "solved" in (tmp_path / "site/solve.py.html").read_text("utf-8")
    assert [page.name for page in (tmp_path / "site/docs").rglob("*.html")] == ["land.html"]
    assert '"shadow"' in (tmp_path / "site/searchindex.js").read_text("utf-8")


def test_the_reference_gives_docstrings_as_written_and_no_private_arguments(build, tmp_path):
    assert (
        build(
            "",
            {
                "result.rst": runpy.run_path(str(SITE / "reference.py"))["page_of"](
                    "rbsm_opt.land.LandResult", LandResult
                )
            },
        )
        == 0
    )
    page = (tmp_path / "site/result.html").read_text("utf-8")
    assert ":" in LandResult.location.__doc__
    assert LandResult.location.__doc__.splitlines()[0] in page
    assert "_state" not in page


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
