"""Sphinx's settings, and what it lacks: equations as MathML, and links from names to the reference."""

import inspect
import re
import sys
from collections import Counter
from dataclasses import is_dataclass
from pathlib import Path

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

sys.path.insert(0, str(Path(__file__).parent))
from reference import commands, public

from rbsm_opt import __version__

project = "rbsm-opt"
release = __version__
root_doc = "README"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# Markdown as GitHub reads it.
myst_enable_extensions = ["dollarmath", "html_image", "strikethrough"]
myst_heading_anchors = 6
myst_dmath_allow_digits = myst_dmath_allow_space = False  # so that "$5 or $6" is money
highlight_language = "none"
smartquotes = False  # it would turn --flag into a dash

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_preserve_defaults = True
napoleon_google_docstring = False
napoleon_use_param = False  # which would repeat an explanation for each name that shares it
add_module_names = False
toc_object_entries_show_parents = "hide"
python_use_unqualified_type_names = True

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = html_show_sphinx = html_use_index = html_domain_indices = False


def write_equation(writer: HTML5Translator, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site needs no script for it."""
    block = isinstance(node, nodes.math_block)
    try:
        mathml = LatexToMathML().convert_with_local_state(node.astext(), displaystyle=block)
        writer.body.append(f'<div class="equation">{mathml}</div>' if block else mathml)
    except LatexError as error:
        logging.getLogger(__name__).warning("malformed equation: %s", error, location=node)
    raise nodes.SkipNode


def keep_displays(
    app: Sphinx, what: str, name: str, thing: object, options: object, lines: list[str]
) -> None:
    """In a docstring, what is indented after a blank line is an equation or code, and stays as written."""
    text = "\n".join(lines)
    display = r"^( *)(?!>>>|\.\.\.)(\S.*)\n\n(?=\1 {4,}\S)"
    lines[:] = re.sub(display, r"\1\2\n\n\1::\n\n", text, flags=re.MULTILINE).split("\n")


def keep_colons(app: Sphinx, what: str, name: str, thing: object, options: object, lines: list[str]) -> None:
    """Napoleon takes whatever precedes a property's first colon for its type, so it gets an empty one."""
    if what in ("property", "attribute") and lines and lines[0]:
        lines[0] = f": {lines[0]}"


def hide_fields(app: Sphinx, what: str, name: str, thing: object, *_: object) -> tuple[str, None] | None:
    """A dataclass with no Parameters is made by the package, so its constructor is internal."""
    return (
        ("", None) if is_dataclass(thing) and "Parameters\n---" not in (inspect.getdoc(thing) or "") else None
    )


def mend_dashes(app: Sphinx, tree: nodes.document) -> None:
    """Sphinx writes two hyphens after a parameter's name, and leaves the dash to `smartquotes`."""
    for field in tree.findall(nodes.field_body):
        for text in list(field.findall(nodes.Text)):
            if text.startswith((" --", ") --")):
                text.parent.replace(text, nodes.Text(text.replace("--", "–", 1)))


def link_names(app: Sphinx, tree: nodes.document) -> None:
    """Code that names a public class or its member, `rb.function`, `rbsm command` or page links to it."""
    counts = Counter(name.rpartition(".")[2] for name in public())
    targets = {f"rbsm {name}": ("std", "ref", f"rbsm-{name}") for name in commands()}
    for name in public():
        short = name.rpartition(".")[2]
        spellings = [
            name,
            name.replace("rbsm_opt", "rb"),
            *[short] * (short[0].isupper() and counts[short] == 1),
        ]
        targets |= dict.fromkeys(spellings, ("py", "obj", name))
        for member in dir(public()[name]) if short[0].isupper() and counts[short] == 1 else ():
            targets[f"{short}.{member}"] = ("py", "obj", f"{name}.{member}")
    for code in list(tree.findall(nodes.literal)):
        linked = isinstance(code.parent, nodes.reference | nodes.title | nodes.inline | addnodes.pending_xref)
        page = re.fullmatch(r"(docs/[a-z/-]+)\.md", code.astext())
        if not linked and (page or code.astext() in targets):
            domain, kind, target = ("std", "doc", f"/{page[1]}") if page else targets[code.astext()]
            link = addnodes.pending_xref(
                refdomain=domain, reftype=kind, reftarget=target, refexplicit=True, refdoc=app.env.docname
            )
            link["refwarn"], link.source, link.line = bool(page), code.parent.source, code.parent.line
            code.replace_self(link)
            link += code


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_equation, None), (write_equation, None))
    app.connect("autodoc-process-docstring", keep_displays, priority=400)  # before napoleon
    app.connect("autodoc-process-docstring", keep_colons, priority=400)
    app.connect("doctree-read", mend_dashes)
    app.connect("autodoc-process-signature", hide_fields)
    app.connect("doctree-read", link_names)
