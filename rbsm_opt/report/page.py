"""The HTML page: the verdict, the warnings, then plots and short tables."""

from collections.abc import Sequence
from html import escape
from importlib.resources import files

import pandas as pd

from rbsm_opt import __version__
from rbsm_opt.core import Overview
from rbsm_opt.report.parts import Plot, Table
from rbsm_opt.report.svg import inline
from rbsm_opt.report.text import cells, plain

POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"  # no script, and no network
MOST_ALERTS = 30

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
</body>
</html>
"""


def page(overview: Overview, alerts: Sequence[str], blocks: Sequence[str]) -> str:
    """The overview's sentences open the page. Its table is left to `blocks`."""
    title = overview.verdict + overview.qualifier
    details = " ".join(filter(None, [overview.evidence, overview.how and f"Run: {overview.how}."]))
    notes = [line for note in (*overview.notes, *overview.footnotes) for line in note.split("\n") if line]
    return PAGE.format(
        policy=POLICY,
        title=_text(title),
        style=files(__package__).joinpath("page.css").read_text(encoding="utf-8"),
        verdict=_text(title),
        notes="\n".join(f"<p>{_text(line)}</p>" for line in notes),
        details=f'<p class="caption">{_text(details)}</p>' * bool(details),
        alerts=_alerts(alerts),
        blocks="\n".join(blocks),
        version=__version__,
    )


def block(part: Plot | Table) -> str:
    if isinstance(part, Plot):
        caption, content = part.caption, inline(part.figure, plain(f"{part.title}. {part.caption}"))
    else:
        shown = part.frame.iloc[: part.most]
        caption, content = part.caption + _first(len(shown), len(part.frame)), _table(shown, part.notes)
    return (
        f"<section><h2>{_text(part.title)}</h2>"
        + f'<p class="caption">{_text(caption.strip())}</p>' * bool(caption)
        + f'<div class="wide">{content}</div></section>'
    )


def _first(shown: int, size: int) -> str:
    return f" Shown: the first {shown:,} of {size:,} rows." if shown < size else ""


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
