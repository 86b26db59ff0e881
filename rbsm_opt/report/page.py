"""The plots and tables that a page is made of, their labels and numbers, and their HTML.

The markup is in `templates/`.
"""

import re
import warnings
from base64 import b64encode
from collections.abc import Callable, Iterator, Mapping, Sequence
from hashlib import sha256
from io import StringIO
from itertools import accumulate
from numbers import Real
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import east_asian_width

import matplotlib as mpl
import numpy as np
import pandas as pd
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from rbsm_opt.core import VERSION, Overview

TEMPLATES = Path(__file__).with_name("templates")
DPI = 170  # of marks too many to draw one by one
MOST_CELLS = 30_000  # of one table, which take about 600 kB
ROWS = 24  # that a plot can name one by one, and that a table shows without scrolling

# Control characters, those that reverse the text after them, and those that no file can hold.
UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


# Labels and numbers as a reader sees them


def plain(text: object) -> str:
    """One line, with what cannot be printed spelled out."""
    line = re.sub("[\t\r\n]+", " ", str(text))
    return UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), line)


def joined(between: str, *parts: object) -> str:
    """Without the parts that are blank."""
    return between.join(filter(None, map(str, parts)))


def label(key: object, most: int = 34) -> str:
    """A label, or the labels of one row, cut in the middle to the width of `most` letters."""
    text = plain(joined(", ", *key) if isinstance(key, tuple) else key)
    widths = [2 if east_asian_width(letter) in "WF" else 1 for letter in text]
    if sum(widths) <= most:
        return text
    head, tail = (sum(width < most / 2 for width in accumulate(side)) for side in (widths, widths[::-1]))
    return f"{text[:head]}…{text[len(text) - tail :]}"


def number(value: Any) -> str:
    """Four digits, or all before the point."""
    if not np.isfinite(value):
        return "" if np.isnan(value) else "∞" if value > 0 else "-∞"
    if value == 0 or 1e-4 <= abs(value) < 1e15:
        return f"{value:,.0f}" if abs(value) >= 999.95 else f"{value + 0:,.4g}"
    return f"{value:.1e}"


def cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Real):
        return number(value)
    return "" if value is None or value is pd.NA else plain(value)


def cells(column: pd.Series) -> list[str]:
    """Numbers of a like size get the same decimals, so that their points line up."""
    if column.dtype.kind == "f":
        values = column.astype(float)
        sizes = values[np.isfinite(values) & (values != 0)].abs()
        if 1e-3 <= sizes.max() < min(1e15, 1e3 * sizes.min()):
            most = max(4 - int(np.floor(np.log10(sizes.max()))), 0)  # decimals, for five digits in all
            digits = next((n for n in range(most) if (sizes.round(n) == sizes.round(most)).all()), most)
            return [f"{value + 0:,.{digits}f}" if np.isfinite(value) else number(value) for value in values]
    return [cell(value) for value in column]


def of_all(shown: int, size: int, which: str) -> str:
    """The sentence that admits to a selection, as ' Shown: 15 of 212, the highest.'"""
    return f" Shown: {shown:,} of {size:,}, {which}." if shown < size else ""


def worded(table: pd.DataFrame) -> pd.DataFrame:
    """With spaces in the headings, which must be ours and not the user's."""
    return table.rename(columns=lambda name: name.replace("_", " "))


def listed(values: Mapping[str, Any], key: str, heading: str) -> pd.DataFrame:
    return worded(pd.DataFrame(values, [heading])).T.rename_axis(key)


# HTML

# Whatever is not Markup is text: it is escaped, and its control characters are spelled out.
_jinja = Environment(
    loader=FileSystemLoader(TEMPLATES),
    autoescape=True,
    finalize=lambda value: value if isinstance(value, Markup) else plain(value),
    undefined=StrictUndefined,
    trim_blocks=True,
)
_jinja.policies["json.dumps_kwargs"] = {"ensure_ascii": False, "separators": (",", ":")}


def render(template: str, **values: Any) -> Markup:
    return Markup(_jinja.get_template(template).render(values))


class Plot(NamedTuple):
    name: str  # its key in `figures`
    title: str
    caption: str
    figure: Figure

    def html(self) -> Markup:
        """Needs `styled`. The labels in the SVG have < and > escaped, so no pattern here can match in one."""
        self.figure.set_dpi(DPI)
        with warnings.catch_warnings(), mpl.rc_context({"svg.hashsalt": plain(self.title + self.caption)}):
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            FigureCanvasSVG(self.figure).print_svg(svg := StringIO())  # unlike savefig, this draws only once
        ((box, marks),) = re.findall(r'(?s)viewBox="([^"]*)".*?(<g id="figure_1">.*)</svg>', svg.getvalue())
        marks = re.sub(r'<g id="[^"]*"', "<g", marks)  # the same in every figure, and an id must be unique
        return render("plot.html", **self._asdict(), box=box, marks=Markup(marks))


class Table(NamedTuple):
    title: str
    frame: pd.DataFrame  # its index is shown too, if it has a name
    caption: str = ""
    notes: Sequence[str] = ()  # one under each row, unless it is empty

    def html(self) -> Markup:
        """Nothing if it has no rows, and without the columns of labels that are all blank.

        An index of whole numbers holds years or names, so it is shown as text, without commas.
        """
        title, frame, caption, notes = self
        if not len(shown := frame.iloc[: MOST_CELLS // (frame.shape[1] + frame.index.nlevels)]):
            return Markup()
        if len(shown) < len(frame):
            caption += f" Shown and sorted: the first {len(shown):,} of {len(frame):,} rows."
        elif len(frame) > ROWS:
            caption += f" {len(frame):,} rows."
        keys = shown.index.to_frame().astype(str).items() if any(shown.index.names) else ()
        named = [(name, column) for name, column in (*keys, *shown.items()) if not column.isin([""]).all()]
        names, columns = zip(*named, strict=True)
        numeric = [pd.api.types.is_numeric_dtype(column) for column in columns]
        content = {"names": names, "numeric": numeric, "rows": zip(*map(cells, columns), strict=True)}
        scrolls = len(shown) > ROWS and not notes
        return render("table.html", title=title, caption=caption, notes=notes, scrolls=scrolls, **content)


Parts = Iterator[Plot | Table]


def page(overview: Overview, alerts: Sequence[str], sections: Sequence[Markup]) -> str:
    """The overview's sentences, the warnings, then the sections."""
    script = Markup("".join((TEMPLATES / name).read_text("utf-8") for name in ("tables.js", "map.js")))
    digest = b64encode(sha256(script.encode()).digest()).decode()  # by which the browser runs no other script
    notes = "\n".join([*overview.notes, *overview.footnotes]).split("\n")
    body = {"overview": overview, "notes": notes, "alerts": alerts, "sections": sections}
    return _jinja.get_template("page.html").render(body, script=script, digest=digest, version=VERSION)


class Page(NamedTuple):
    """Each function takes the result."""

    sections: Sequence[Callable[[Any], Parts]]  # each may fail alone
    atlas: Callable[[Any], Any] | None = None  # the `Atlas` that its maps show, if any
    mapped: Callable[[Any], Any] = attrgetter("market")  # whose zones those are


def check(result: Any) -> Parts:
    table = listed(result.residuals, "condition", "largest error")
    yield Table("The check", table, "Computed apart from the solver, from the result alone.")
