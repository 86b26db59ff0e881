"""The HTML page: the verdict, the warnings, then the map, plots and tables."""

from base64 import b64encode
from collections.abc import Sequence
from hashlib import sha256
from html import escape
from importlib.resources import files

import pandas as pd

from rbsm_opt import __version__
from rbsm_opt.core import Overview
from rbsm_opt.report.parts import PageTable, Plot
from rbsm_opt.report.svg import inline
from rbsm_opt.report.text import cells, plain

# The browser may reach no network, and run no script but ours.
POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src 'sha256-{digest}'"
MOST_ALERTS = 30
MOST_CELLS = 30_000  # of one table, which take about 600 kB
MOST_ROWS = 24  # beyond which a table scrolls within the page

PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>{title}</title>
<style>
{style}</style>
</head>
<body>
<header>
<h1>{verdict}</h1>
{notes}
{details}
</header>
{alerts}
<main>
{blocks}
</main>
<footer>Made by rbsm-opt {version}. Numbers are rounded here; the CSV files have every row and digit.</footer>
<script>{script}</script>
</body>
</html>
"""


def page(overview: Overview, alerts: Sequence[str], blocks: Sequence[str], zone_map: str = "") -> str:
    """The overview's sentences open the page. Its table is left to `blocks`."""
    title = overview.verdict + overview.qualifier
    details = " ".join(filter(None, [overview.evidence, overview.how and f"Run: {overview.how}."]))
    notes = [line for note in (*overview.notes, *overview.footnotes) for line in note.split("\n") if line]
    script = _asset("tables.js") + _asset("map.js") * bool(zone_map)
    return PAGE.format(
        policy=POLICY.format(digest=b64encode(sha256(script.encode()).digest()).decode()),
        script=script,
        title=_text(title),
        style=_asset("page.css"),
        verdict=_text(title),
        notes="\n".join(f"<p>{_text(line)}</p>" for line in notes),
        details=f'<p class="caption">{_text(details)}</p>' * bool(details),
        alerts=_alerts(alerts),
        blocks="\n".join([zone_map, *blocks]),
        version=__version__,
    )


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def block(part: Plot | PageTable) -> str:
    long = False
    if isinstance(part, Plot):
        caption, content = part.caption, inline(part.figure, plain(f"{part.title}. {part.caption}"))
    else:
        shown = part.frame.iloc[: MOST_CELLS // (part.frame.shape[1] + part.frame.index.nlevels)]
        long = len(shown) > MOST_ROWS and not part.notes
        caption, content = part.caption + _first(len(shown), len(part.frame)), _table(shown, part.notes)
    return (
        f"<section><h2>{_text(part.title)}</h2>"
        + f'<p class="caption">{_text(caption.strip())}</p>' * bool(caption)
        + f'<div class="wide{" long" * long}">{content}</div></section>'
    )


def _first(shown: int, size: int) -> str:
    if shown < size:
        return f" Shown and sorted: the first {shown:,} of {size:,} rows."
    return f" {size:,} rows." * (size > MOST_ROWS)


def _text(text: object) -> str:
    return escape(plain(text))


def _alerts(alerts: Sequence[str]) -> str:
    items = [f"<li>{_text(alert)}</li>" for alert in alerts]
    listed, more = f"<ul>{''.join(items[:MOST_ALERTS])}</ul>", items[MOST_ALERTS:]
    if more:
        listed += f"<details><summary>{len(more):,} more</summary><ul>{''.join(more)}</ul></details>"
    return f"<aside><h2>Warnings</h2>{listed}</aside>" if items else ""


def _table(frame: pd.DataFrame, notes: Sequence[str]) -> str:
    """Numbers stand to the right. An index of whole numbers holds years or names, and has no commas."""
    keys = frame.index.to_frame(index=False).astype(str) if any(frame.index.names) else pd.DataFrame()
    columns = [*keys.items(), *frame.items()]
    starts = [' class="n">' if pd.api.types.is_numeric_dtype(column) else ">" for _, column in columns]
    head = "".join(f"<th{start}{_text(name)}</th>" for start, (name, _) in zip(starts, columns, strict=True))
    rows = (
        "".join(f"<td{start}{escape(value)}</td>" for start, value in zip(starts, row, strict=True))
        for row in zip(*(cells(column) for _, column in columns), strict=True)
    )
    below = f'<tr class="note"><td></td><td colspan="{len(columns) - 1}">{{}}</td></tr>'
    body = "\n".join(
        f"<tr>{row}</tr>" + below.format(_text(note)) * bool(note)
        for row, note in zip(rows, notes or [""] * len(frame), strict=False)
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
