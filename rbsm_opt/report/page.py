"""The plots and tables that a page is made of, and their HTML. The markup is in `templates/`."""

import re
import warnings
from base64 import b64encode
from collections.abc import Iterator, Sequence
from hashlib import sha256
from io import StringIO
from typing import Any, NamedTuple

import matplotlib as mpl
import pandas as pd
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from rbsm_opt.core import VERSION, Overview
from rbsm_opt.report.style import TEMPLATES
from rbsm_opt.report.text import cells, plain

DPI = 170  # of marks too many to draw one by one
MOST_CELLS = 30_000  # of one table, which take about 600 kB
MOST_ROWS = 24  # beyond which a table scrolls within the page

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
        """Nothing if it has no rows. An index of whole numbers holds years or names, and has no commas."""
        title, frame, caption, notes = self
        if not len(shown := frame.iloc[: MOST_CELLS // (frame.shape[1] + frame.index.nlevels)]):
            return Markup()
        if len(shown) < len(frame):
            caption += f" Shown and sorted: the first {len(shown):,} of {len(frame):,} rows."
        elif len(frame) > MOST_ROWS:
            caption += f" {len(frame):,} rows."
        keys = shown.index.to_frame().astype(str).items() if any(shown.index.names) else ()
        names, columns = zip(*keys, *shown.items(), strict=True)
        numeric = [pd.api.types.is_numeric_dtype(column) for column in columns]
        content = {"names": names, "numeric": numeric, "rows": zip(*map(cells, columns), strict=True)}
        scrolls = len(shown) > MOST_ROWS and not notes
        return render("table.html", title=title, caption=caption, notes=notes, scrolls=scrolls, **content)


Parts = Iterator[Plot | Table]


def page(overview: Overview, alerts: Sequence[str], sections: Sequence[Markup], zone_map: str = "") -> str:
    """The overview's sentences, the warnings, the map, then the plots and tables."""
    scripts = ["tables.js", "map.js"] if zone_map else ["tables.js"]
    script = Markup("".join((TEMPLATES / name).read_text(encoding="utf-8") for name in scripts))
    digest = b64encode(sha256(script.encode()).digest()).decode()
    notes = "\n".join([*overview.notes, *overview.footnotes]).split("\n")
    body = {
        "overview": overview,
        "notes": notes,
        "alerts": alerts,
        "zone_map": zone_map,
        "sections": sections,
    }
    return _jinja.get_template("page.html").render(body, script=script, digest=digest, version=VERSION)
