"""The plots and tables that a page is made of, and their HTML. The markup is in `templates/`."""

from base64 import b64encode
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from rbsm_opt.core import VERSION, Overview
from rbsm_opt.report.labels import cell, plain

TEMPLATES = Path(__file__).with_name("templates")
MOST_CELLS = 30_000  # of one table, which take about 600 kB
ROWS = 24  # that a plot can name one by one
LONG = 40  # rows, beyond which a table scrolls, and is not printed whole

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
    chart: Any  # `Rows`, or matplotlib's `Chart`

    def html(self) -> Markup:
        return render("plot.html", **self._asdict(), drawing=self.chart.html(self.title))


class Table(NamedTuple):
    title: str
    frame: pd.DataFrame  # its index is shown too, if it has a name
    caption: str = ""
    notes: Sequence[str] = ()  # one under each row, unless it is empty
    marked: Sequence[bool] = ()  # whether each row stands out

    def html(self, digits: int = 5) -> Markup:
        """Nothing if it is empty, and without the columns of labels that are all blank.

        An index of whole numbers holds years or names, so it is shown as text, without commas.
        """
        most = MOST_CELLS // (self.frame.shape[1] + self.frame.index.nlevels)
        if not (shown := self.frame.iloc[:most]).size:
            return Markup()
        keys = shown.index.to_frame().astype(str).items() if any(shown.index.names) else ()
        named = [(name, column) for name, column in (*keys, *shown.items()) if not column.isin([""]).all()]
        names, columns = zip(*named, strict=True)
        numeric = [pd.api.types.is_numeric_dtype(column) for column in columns]
        rows = list(zip(*([cell(value, digits) for value in column] for column in columns), strict=True))
        long = len(rows) > LONG and not self.notes
        return render("table.html", **self._asdict(), names=names, numeric=numeric, rows=rows, long=long)


Parts = Iterator[Plot | Table]


def page(overview: Overview, inputs: Mapping[str, str], alerts: list[str], sections: list[Markup]) -> str:
    """Any "Title" among the `inputs`, what else it is of, the overview, the warnings, then the sections."""
    script = Markup("".join((TEMPLATES / name).read_text("utf-8") for name in ("tables.js", "map.js")))
    digest = b64encode(sha256(script.encode()).digest()).decode()  # by which the browser runs no other script
    body = {"overview": overview, "inputs": inputs, "alerts": alerts, "sections": sections}
    return _jinja.get_template("page.html").render(body, script=script, digest=digest, version=VERSION)


class Page(NamedTuple):
    """Each function takes the result."""

    sections: Sequence[Callable[[Any], Parts]]  # each may fail alone
    atlas: Callable[[Any], Any] | None = None  # the `Atlas` that its maps show, if any
    mapped: Callable[[Any], Any] = lambda result: getattr(result, "market", None)  # whose zones those are
    unpaged: Sequence[Callable[[Any], Parts]] = ()  # plots that only `figures` gives
    opening: Callable[[Any], Iterable[str]] = lambda result: ()  # sentences for a printout that is a table


def check(result: Any) -> Parts:
    table = pd.DataFrame(result.residuals, ["largest error"]).T.rename_axis("condition")
    caption = "How far the answer misses each condition of an equilibrium, computed apart from the solver."
    yield Table("The check", table, caption)
