"""The figures and claims of the three papers, recomputed, in one table of verdicts.

Each paper has a file: the computations that its claims share, and then a measurement for each claim.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from textwrap import fill
from time import perf_counter
from typing import Any

import pandas as pd

from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.core.formats import flat
from rbsm_opt.progress import progress_bar
from rbsm_opt.rental import LikelihoodRatio
from rbsm_opt.scenarios.common import chosen
from rbsm_opt.studies.replicate.caplin_leahy import Auctions
from rbsm_opt.studies.replicate.claims import FAILED, MEANINGS, MISPRINT, NOT_REPRODUCED, REPRODUCED, VERDICTS
from rbsm_opt.studies.replicate.kaneko_ito import Tokyo
from rbsm_opt.studies.replicate.martinez_henriquez import Prototype
from rbsm_opt.words import counted

__all__ = ["PAPERS", "VERDICTS", "Replication", "replicate"]

STUDIES = {"martinez-henriquez": Prototype, "kaneko-ito": Tokyo, "caplin-leahy": Auctions}
PAPERS = {name: study.title for name, study in STUDIES.items()}
MARKS = {NOT_REPRODUCED: "FAIL", MISPRINT: "*"}  # in the margin of the printout
EXHIBITS = ("stability", "tokyo_rents", "likelihood_ratio")  # of a study, from which figures are drawn


def replicate(papers: str | Iterable[str] | None = None, *, quick: bool = False) -> Replication:
    """Recompute what can be checked of the papers' published figures.

    Parameters
    ----------
    papers
        One or more of "martinez-henriquez", "kaneko-ito" and "caplin-leahy". By default, all three.
    quick
        Leave out the slowest row, GAME on all of Tokyo.

    Returns
    -------
    Replication
        Its `table` sets each printed figure beside ours. A computation that fails keeps its row.
    """
    started, names = perf_counter(), chosen(papers, PAPERS, "paper", "replicate")
    studies = {name: study() for name, study in STUDIES.items() if name in names}
    claims = [(name, one) for name in studies for one in studies[name].claims if not (quick and one.slow)]
    rows = []
    with progress_bar("Replicating", len(claims), "rows") as bar:
        for name, claim in claims:
            bar.set_description(PAPERS[name], refresh=False)
            rows.append({"paper": name, **claim.row(studies[name])})
            bar.update()
    iterations = sum(study.iterations for study in studies.values())
    run = Run("replicate", "several", iterations, perf_counter() - started)
    residual = max(study.residual for study in studies.values())
    # A cached property is among `vars` only if it was computed.
    exhibits = {key: vars(study)[key] for study in studies.values() for key in EXHIBITS if key in vars(study)}
    titles = {name: PAPERS[name] for name in studies}
    return Replication(pd.DataFrame(rows), run, residual, titles, **exhibits)


@dataclass(frozen=True, eq=False, repr=False)
class Replication(Result):
    """The papers' published figures beside ours. Made by `replicate`.

    `stability`, `tokyo_rents` and `likelihood_ratio` are None if their paper was not run, or they failed.

    Attributes
    ----------
    table : DataFrame
        A row for each figure or claim: the `paper`, the `source` in it, the `item`, what is `printed` as
        text, `ours`, the `tolerance`, the `verdict`, a `note`, and whether it `failed` to be reproduced.
        A printed figure may be off by half a unit of its last digit. If rounded inputs could explain a larger
        gap the note says so, but the verdict stands. Equations and theorems have the tolerance of the
        equilibrium's check, unless the note gives another. It is blank where the paper gives only words.
    papers : dict
        The titles, by the names in `table`.
    stability : DataFrame or None
        The prototype as `mu` and `lambda` grow: which is `varied`, the number of `equilibria` and of
        `starts`, and the figures of `Stability`.
    tokyo_rents : DataFrame or None
        Kaneko and Ito's Table 2.2 by category, with our `rent` and the `printed` one, in thousands of yen.
    likelihood_ratio : LikelihoodRatio or None
        Their test of (5.7), for Figure 7.1.
    run : Run
        The method, its iterations and its time.
    residual : float
        The largest relative error that the checks of its equilibria found.
    """

    table: pd.DataFrame
    run: Run
    residual: float
    papers: Mapping[str, str]
    stability: pd.DataFrame | None = None
    tokyo_rents: pd.DataFrame | None = None
    likelihood_ratio: LikelihoodRatio | None = None

    @property
    def counts(self) -> pd.Series:
        """The number of rows of `table`, by verdict."""
        return self.table["verdict"].value_counts().reindex(VERDICTS, fill_value=0)

    @property
    def verdicts(self) -> pd.DataFrame:
        """By verdict, its `count` of rows and its `meaning`."""
        return self.counts.to_frame().assign(meaning=pd.Series(MEANINGS))

    @property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        """A sentence for each computation that failed."""
        failed = self.table[self.table["note"].str.startswith(FAILED)]
        return tuple(
            f"{self.papers[str(paper)]}, {counted(len(rows), 'row')}. {note}"
            for (paper, note), rows in failed.groupby(["paper", "note"], sort=False)
        )

    def overview(self) -> Overview:
        lines = [
            f"{MARKS.get(name, ''):<5}{n} {name}: {text}." for name, n, text in self.verdicts.itertuples()
        ]
        for paper, rows in self.table.groupby("paper", sort=False):
            lines += ["", self.papers[str(paper)], *map(_printed, rows.itertuples())]
        verdict, failed = f"{len(self.table)} figures and claims recomputed", self.table["failed"].sum()
        how, table = f"{self.run.seconds:.0f} s", "\n".join(lines)
        return Overview(verdict, how, table=table, qualifier=f", of which {failed} could not be reproduced")

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"replication": self.table, "verdicts": self.verdicts, "stability": self.stability}
        tables["tokyo_rents"] = self.tokyo_rents
        return {name: flat(table) for name, table in tables.items() if table is not None}

    def summary(self) -> dict[str, Any]:
        own = {"converged": not self.warnings, "papers": list(self.papers), "verdicts": self.counts.to_dict()}
        return super().summary() | own


def _printed(row: Any) -> str:
    """A row for the terminal, with its note unless it was reproduced."""
    ours = "none" if math.isnan(row.ours) else format(row.ours, ",.0f" if 1e5 < row.ours < 1e9 else ",.5g")
    margin = f"{MARKS.get(row.verdict, ''):<5}{row.verdict:<22}"
    wrapped = partial(fill, width=120, initial_indent=" " * len(margin), subsequent_indent=" " * len(margin))
    line = wrapped(f"{row.source}: {row.item}. Printed {row.printed}, ours {ours}.", initial_indent=margin)
    return line if row.verdict == REPRODUCED else f"{line}\n{wrapped(row.note)}"
