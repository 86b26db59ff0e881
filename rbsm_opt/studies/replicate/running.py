"""Run every claim of the chosen papers."""

from collections.abc import Iterable
from time import perf_counter
from typing import Any

import pandas as pd

from rbsm_opt.core import Run
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.progress import progress_bar
from rbsm_opt.studies.replicate import caplin_leahy, kaneko_ito, martinez_henriquez
from rbsm_opt.studies.replicate.claims import Paper
from rbsm_opt.studies.replicate.result import Replication
from rbsm_opt.tables import Settings

_PAPERS: dict[str, Paper[Any]] = {
    "martinez-henriquez": martinez_henriquez.PAPER,
    "kaneko-ito": kaneko_ito.PAPER,
    "caplin-leahy": caplin_leahy.PAPER,
}
PAPERS = {name: paper.title for name, paper in _PAPERS.items()}


def replicate(papers: str | Iterable[str] | None = None, *, quick: bool = False) -> Replication:
    """Recompute what can be checked of the papers named in `PAPERS`, by default all three.

    `quick` leaves out the slowest row, GAME on all of Tokyo. A computation that fails keeps its row.
    """
    quick, started = Settings.of({"quick": quick}, "replicate").flag("quick"), perf_counter()
    studies = {name: _PAPERS[name].study() for name in _chosen(papers)}
    claims = [
        (name, claim) for name in studies for claim in _PAPERS[name].claims if not (quick and claim.slow)
    ]
    rows = []
    with progress_bar("Replicating", len(claims), "rows") as bar:
        for name, claim in claims:
            bar.set_description(PAPERS[name], refresh=False)
            rows.append({"paper": name, **claim.row(studies[name])})
            bar.update()
    iterations = sum(study.iterations for study in studies.values())
    return Replication(
        pd.DataFrame(rows),
        Run("replicate", "several", iterations, perf_counter() - started),
        max(study.residual for study in studies.values()),
        {name: PAPERS[name] for name in studies},
        **{key: value for study in studies.values() for key, value in study.exhibits().items()},
    )


def _chosen(papers: str | Iterable[str] | None) -> list[str]:
    if papers is None:
        return list(PAPERS)
    names = list(papers) if isinstance(papers, Iterable) and not isinstance(papers, str) else [papers]
    if not names:
        raise InputError(f"The list of papers is empty. {suggestion('', PAPERS)}")
    for name in names:
        if not isinstance(name, str) or name not in PAPERS:
            raise InputError(f"There is no paper '{name}' to replicate. {suggestion(name, PAPERS)}")
    return [name for name in PAPERS if name in names]
