"""The page of the papers' figures and claims."""

import pandas as pd

from rbsm_opt.report.pages import contents
from rbsm_opt.report.papers import paper_figures
from rbsm_opt.report.parts import Contents, PageTable, Parts, Plot
from rbsm_opt.studies.replicate import Replication


def verdicts(result: Replication) -> Parts:
    table = pd.crosstab(result.table["paper"], result.table["verdict"])
    table = table.reindex(index=list(result.papers), columns=result.counts.index, fill_value=0)
    yield PageTable("Verdicts", table.rename(index=result.papers))


def figures_of_the_papers(result: Replication) -> Parts:
    for title, figure in paper_figures(result).items():
        yield Plot(title, title, "Drawn from this run's numbers.", figure)


def claims(result: Replication) -> Parts:
    """A note stands under its item, where it has room."""
    for paper, rows in result.table.groupby("paper", sort=False):
        table = rows[["source", "item", "printed", "ours", "tolerance", "verdict"]]
        digits = {name: table[name].map(_digits, na_action="ignore") for name in ("ours", "tolerance")}
        yield PageTable(result.papers[str(paper)], table.assign(**digits), notes=list(rows["note"]))


def _digits(value: float) -> str:
    """Enough to set against a printed figure."""
    size = abs(value)
    return format(value, ",.0f" if 1e5 <= size < 1e12 else ",.6g" if size >= 1e-3 else ".2g")


@contents.register
def _(result: Replication) -> Contents:
    return Contents((verdicts, figures_of_the_papers, claims))
