"""A figure as SVG to stand inside a page, with its text kept as text."""

import re
import warnings
from html import escape
from io import StringIO

import matplotlib as mpl
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

DPI = 170  # of marks too many to draw one by one


def inline(figure: Figure, description: str) -> str:
    """Needs `styled`. The labels in the SVG have < and > escaped, so no pattern here can match in one."""
    figure.set_dpi(DPI)
    with warnings.catch_warnings(), mpl.rc_context({"svg.hashsalt": description}):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        FigureCanvasSVG(figure).print_svg(written := StringIO())  # unlike savefig, this draws only once
    svg = written.getvalue()
    box = re.findall(r'<svg [^>]*viewBox="([^"]*)"', svg)[0]
    body = svg[svg.index('<g id="figure_1">') :]
    body = re.sub(r'<g id="[^"]*"', "<g", body)  # the same in every figure, and an id must be unique
    body = re.sub(r'(<path [^>]*?\bd=")([^"]*)', _shortened, body)
    body = re.sub(r">\s*\n\s*<", "><", body)
    return f'<svg viewBox="{box}" role="img" aria-label="{escape(description)}">{body}'


def _shortened(path: re.Match[str]) -> str:
    """Hundredths of a point are finer than any screen."""
    return path[1] + re.sub(r"(?<=\.\d\d)\d+|\n|(?<=[ML]) ", "", path[2])
