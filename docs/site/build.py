"""Build the manual into a site that needs no network: python docs/site/build.py [FOLDER]

The pages are copied to a scratch folder, the generated ones are added, and Sphinx builds them all.
Any warning fails the build: a broken link, anchor or image, or an equation that is not valid LaTeX.
"""

import argparse
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path
from urllib.parse import unquote, urlsplit

from markdown_it import MarkdownIt
from reference import reference_pages
from sphinx.cmd.build import build_main

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]

# The sidebar. A page belongs to the first pattern that matches it, and a page that matches none to "More".
NAVIGATION = {
    "Start": ["tutorial", "*tutorial*", "concepts", "examples"],
    "Land markets": ["land", "regions", "roads", "calibration", "muland", "forecasts", "sweeps"],
    "Policy": ["policy", "questions"],
    "Other markets": ["assignment", "rental"],
    "Input and output": ["files", "reports"],
    "Methods": ["formulations", "extending", "replication", "benchmarks", "architecture"],
}
GUIDES = [pattern for patterns in NAVIGATION.values() for pattern in patterns]
NAVIGATION |= {"Reference": [f"reference/{pattern}" for pattern in [*GUIDES, "*"]], "More": ["**/*"]}
LANGUAGES = {".py": "python", ".toml": "toml", ".cff": "yaml", ".json": "json"}


def navigation(docs: Path, generated: list[str]) -> str:
    """The hidden tables of contents from which Sphinx makes the sidebar."""
    placed: set[Path] = set()
    text = ""
    for caption, patterns in NAVIGATION.items():
        entries = list(generated) if caption == "Reference" else []
        for page in (page for pattern in patterns for page in sorted(docs.glob(f"{pattern}.md"))):
            if page not in placed:
                placed.add(page)
                title = page.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
                title = title.removeprefix("Reference: ")
                title = title[:1].upper() + title[1:] if title.split()[0].islower() else title  # not mu-Land
                entries.append(f"{title} <{page.relative_to(docs.parent).as_posix()}>")
        if entries:
            text += "\n".join(["\n\n```{toctree}", ":hidden:", f":caption: {caption}", "", *entries, "```\n"])
    return text


def linked_files(page: Path, root: Path) -> Iterator[Path]:
    """The repository's files and folders that a page links to, apart from the manual's own."""
    for block in MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8")):
        for link in (token for token in block.children or [] if token.type == "link_open"):
            address = urlsplit(str(link.attrs["href"]))
            target = (page.parent / unquote(address.path)).resolve()
            inside = root in target.parents and root / "docs/images" not in target.parents
            if address.path and not address.scheme and inside and target.exists() and target.suffix != ".md":
                yield target


def fenced(text: str, language: str) -> str:
    return f"``````{language}\n{text.rstrip()}\n``````"


def file_pages(path: Path, root: Path) -> Iterator[tuple[str, str]]:
    """A page that shows a file, as GitHub would; for a folder, a list and a page for each of its files."""
    name = path.relative_to(root).as_posix()
    if path.is_dir():
        inside = sorted(each for each in path.iterdir() if not each.name.startswith((".", "__")))
        body = "\n".join(f"- [`{each.name}`](<{path.name}/{each.name}.md>)" for each in inside)
        for each in inside:
            yield from file_pages(each, root)
    elif path.suffix == ".ipynb":
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        texts = [(cell["cell_type"], "".join(cell["source"])) for cell in cells]
        body = "\n\n".join(fenced(text, "python" if kind == "code" else "markdown") for kind, text in texts)
    else:
        lines = path.read_text(encoding="utf-8", errors="replace").splitlines()
        if path.suffix in LANGUAGES or len(lines) <= 50:
            body = fenced("\n".join(lines), LANGUAGES.get(path.suffix, "text"))
        else:
            body = f"The first 50 of {len(lines):,} lines:\n\n" + fenced("\n".join(lines[:50]), "text")
    yield f"{name}.md", f"---\norphan: true\nnosearch: true\n---\n\n# `{name}`\n\n{body}\n"


def build(root: Path, out: Path, generated: dict[str, str]) -> int:
    """Build the pages of the repository at `root`, and the generated ones. The status is 0 for success."""
    with tempfile.TemporaryDirectory() as scratch:
        source, built = Path(scratch).resolve() / "source", Path(scratch) / "html"
        shutil.copytree(root / "docs", source / "docs", ignore=shutil.ignore_patterns("site", "*.py", "__*"))
        tops = [name for name in generated if "/" not in name]
        home = (root / "README.md").read_text(encoding="utf-8") + navigation(source / "docs", tops)
        pages = {"README.md": home, **generated}
        for log in root.glob("CHANGELOG.md"):
            pages[log.name] = f"---\norphan: true\n---\n\n{log.read_text(encoding='utf-8')}"
        for page in [root / "README.md", *root.glob("docs/**/*.md")]:
            for path in linked_files(page, root):
                pages.update(file_pages(path, root))
        for name, text in pages.items():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            (source / name).write_text(text, encoding="utf-8")

        options = ["--quiet", "--fail-on-warning", "--conf-dir", HERE, "--doctree-dir", f"{scratch}/trees"]
        with redirect_stderr(StringIO()) as warnings:
            status = build_main([os.fspath(word) for word in [*options, source, built]])
        print(warnings.getvalue().replace(f"{source}{os.sep}", ""), end="", file=sys.stderr)
        if status:
            return status
        shutil.copy(built / "README.html", built / "index.html")
        if (out / "searchindex.js").exists():  # an earlier build, whose pages may be gone
            shutil.rmtree(out)
        shutil.copytree(built, out, dirs_exist_ok=True)
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Build the manual into a site.")
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "site", help="default: site")
    folder = parser.parse_args().folder
    if folder.exists() and any(folder.iterdir()) and not (folder / "searchindex.js").exists():
        parser.error(f"{folder} holds something other than a site. Choose an empty folder.")
    if build(ROOT, folder, reference_pages()):
        sys.exit("The site was not built. Mend what the warnings above name.")
    print(f"Open {folder / 'index.html'}")
