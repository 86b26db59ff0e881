"""What every kind of market and result has in common. The commands and studies rely on this alone."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

from rbsm_opt.core.units import Units
from rbsm_opt.core.writing import FORMAT, SAVED, Hashes, Sources, Where, write_folder

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Market", "Result", "Run"]

VERSION = "0.2.0"


@dataclass(frozen=True)
class Run:
    """How a result was reached. It is the `run` of every result.

    Attributes
    ----------
    formulation, solver : str
        Their names.
    iterations : int
        The solver's steps.
    seconds : float
        The time from the loaded market to the checked result.
    build_seconds : float
        The part of `seconds` spent stating the problem.
    variables, constraints : int
        The size of that problem.
    history : tuple of float
        The solver's own error at each iteration.
    """

    formulation: str
    solver: str
    iterations: int
    seconds: float
    build_seconds: float = 0.0
    variables: int = 0
    constraints: int = 0
    history: tuple[float, ...] = ()


@dataclass(frozen=True)
class Overview:
    """What a result says of itself. As text it is the printout; a report sets the same parts as a page.

    The first line reads `{verdict} ({how}){qualifier}. {evidence}`.

    Attributes
    ----------
    verdict : str
        Such as "Equilibrium found".
    how : str
        Such as "clearing, IPOPT, 14 iterations, 0.2 s".
    qualifier : str
        The rest of the verdict, with its punctuation, such as ", from 3 of 4 starts".
    evidence : str
        Such as "Largest residual 3e-10."
    story : sequence of str
        A few plain sentences for a reader who does not know the model. They come straight after that line.
    notes, footnotes : sequence of str
        Sentences above the table and below it, a line each.
    table : str
        Laid out for a terminal.
    """

    verdict: str
    how: str = ""
    evidence: str = ""
    notes: Sequence[str] = ()
    table: str = ""
    footnotes: Sequence[str] = ()
    qualifier: str = ""
    story: Sequence[str] = ()

    def __str__(self) -> str:
        how = f" ({self.how})" if self.how else ""
        first = f"{self.verdict}{how}{self.qualifier}. {self.evidence}".rstrip()
        return "\n".join(filter(None, [first, *self.story, *self.notes, self.table, *self.footnotes]))


class Result(ABC):
    """An answer that has passed a check independent of the solver that found it.

    Every result prints as a summary with its warnings, gives its `tables`, and can `save` them.

    Attributes
    ----------
    run : Run
        The method, its iterations and its time.
    residual : float
        The largest error that the check found.
    warnings : tuple of str
        What to know before using the numbers.
    """

    run: Run
    residual: float
    warnings: tuple[str, ...]

    @property
    def _given(self) -> Market | None:
        """The market to keep beside the results, for whoever reads them later."""
        return None

    @abstractmethod
    def overview(self) -> Overview:
        """The parts of the printout.

        Returns
        -------
        Overview
            The verdict, the evidence, and any notes and table.
        """

    @property
    def story(self) -> list[str]:
        """A few plain sentences on what was found, in the model's `units`. Some kinds of result have none."""
        return list(self.overview().story)

    def __str__(self) -> str:
        """A few lines for a person, the verdict first and any warnings last."""
        return "\n".join([str(self.overview()), *(f"Warning: {warning}" for warning in self.warnings)])

    @abstractmethod
    def tables(self) -> dict[str, pd.DataFrame]:
        """Tidy tables by name; each is saved as `<name>.csv`.

        Returns
        -------
        dict of DataFrame
        """

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`.

        Returns
        -------
        dict
        """
        return {
            "format": FORMAT,
            "converged": True,
            "formulation": self.run.formulation,
            "solver": self.run.solver,
            "residual": self.residual,
            "iterations": self.run.iterations,
            "seconds": self.run.seconds,
            "warnings": list(self.warnings),
        }

    def files(self) -> dict[str, Any]:
        """The result's own files, by relative path: DataFrames, dictionaries, text or bytes.

        Returns
        -------
        dict
        """
        tables = {f"{name}.csv": table for name, table in self.tables().items()}
        return {"summary.json": self.summary(), **tables}

    def distance(self, other: Self) -> float:
        """The largest relative difference from another formulation's answer to the same problem.

        Parameters
        ----------
        other
            A result of the same kind.

        Returns
        -------
        float
        """
        raise TypeError(f"A {type(self).__name__} has no rival formulations to be compared with.")

    def save(self, out: str | PathLike[str], *, workbook: bool = False) -> None:
        """Write the results to a folder, whole or not at all.

        Parameters
        ----------
        out
            The folder. An earlier run's files there are replaced, and others are left alone.
        workbook
            Whether to write `results.xlsx` too, with a sheet for each table.
        """
        write_result(self, out, stored_files(self) | (workbook_of(self) if workbook else {}))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {str(self).splitlines()[0]}>"

    def _repr_html_(self) -> str:
        """For a notebook: the verdict, the warnings, the rest of the printout, and each table folded up."""
        verdict, _, rest = str(self.overview()).partition("\n")
        parts = [f"<p><strong>{escape(verdict)}</strong></p>"]
        parts += [f"<p><strong>Warning:</strong> {escape(warning)}</p>" for warning in self.warnings]
        if rest:
            parts.append(f'<pre style="white-space: pre-wrap">{escape(rest)}</pre>')
        for name, table in self.tables().items():
            rows = table.to_html(index=False, max_rows=10, max_cols=20, na_rep="", border=0)
            parts.append(f"<details><summary>{escape(name)} ({len(table):,})</summary>{rows}</details>")
        # The classes keep Jupyter from reading a label such as $x$ as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def home_of(subject: Any) -> Path | None:
    """The folder that a market, or the one that it was made from, was loaded from. Its shapes lie there."""
    return getattr(subject, "_home", None) or subject.folder


def units_of(result: Result) -> Units:
    """Those of a result's market, or the plain ones if it has none."""
    return market.units if (market := getattr(result, "market", None)) else Units()


def stored_files(result: Result) -> dict[str, Any]:
    """A result's files, with the market that was given in `solved/`, and with each model's zone shapes."""
    files, given = result.files(), result._given
    if given is not None:
        files |= {f"solved/{name}": content for name, content in (given.files() | given._shapes()).items()}
    if "model/model.toml" in files:
        files |= {f"model/{name}": content for name, content in result.market._shapes().items()}  # type: ignore[attr-defined]
    return files


def write_result(result: Result, out: Where, files: Mapping[str, Any], inputs: Sources = ()) -> Hashes:
    """Write a result's files, but never over what it or its market was read from."""
    market = result._given or getattr(result, "market", None)
    read = [path for source in (result, market) for path in getattr(source, "_read", ())]
    return write_folder(out, files, inputs=[*inputs, *read], by=type(result).__name__)


def workbook_of(result: Result) -> dict[str, Any]:
    """The file `results.xlsx`: the printout and the warnings, then the tables."""
    import pandas as pd

    lines = str(result).splitlines()
    return {"results.xlsx": {"printout": pd.DataFrame({"printout": lines}), **result.tables()}}


class Market(ABC):
    """A market's data, validated and never changed. Constructors take tables and settings by keyword.

    Attributes
    ----------
    kind : str
        The `kind` in its `model.toml`.
    formulations : tuple of str
        The ways to solve it that `compare` runs.
    folder : Path or None
        Where it was loaded from, if it was.
    """

    kind: ClassVar[str]
    formulations: ClassVar[tuple[str, ...]]
    folder: Path | None = None
    _home: Path | None = None  # the folder of the market that it is, or was made from by `replace`
    _read: tuple[Path, ...] = ()  # the files that were read there, or that the folder names

    @classmethod
    @abstractmethod
    def from_folder(cls, folder: Any) -> Self:
        """Read a model folder that is already open. For a path, use `load`.

        Parameters
        ----------
        folder
            A `tables.Folder`.

        Returns
        -------
        Market
        """

    @property
    @abstractmethod
    def tables(self) -> Mapping[str, pd.DataFrame]:
        """Copies of the input tables by name, with labels as text and numbers as numbers."""

    @property
    @abstractmethod
    def settings(self) -> Mapping[str, Any]:
        """A copy of the settings as `model.toml` spells them, without `format` and `kind`."""

    @property
    def units(self) -> Units:
        """Puts amounts, shares and labels into words."""
        return Units()

    @abstractmethod
    def replace(self, **changes: Any) -> Self:
        """A new market in which some tables or settings are replaced.

        Parameters
        ----------
        **changes
            New values, named as in the constructor.

        Returns
        -------
        Market
        """

    @abstractmethod
    def check(self) -> object:
        """Check that the market is feasible, or raise `InfeasibleError`.

        Returns
        -------
        object
            A verdict to print.
        """

    @abstractmethod
    def solve(self, formulation: str = "auto", **options: Any) -> Result:
        """The checked equilibrium.

        Parameters
        ----------
        formulation
            One of `formulations`, or "auto" to let the market choose.
        **options
            Those of the kind of market. Every kind takes `max_iterations`.

        Returns
        -------
        Result
        """

    def files(self) -> dict[str, Any]:
        """The model folder that describes this market, by relative path.

        Returns
        -------
        dict
            The content of `model.toml`, and each table.
        """
        tables, settings = self.tables, {"format": FORMAT, "kind": self.kind, **self.settings}
        if vouched := [name for name, table in tables.items() if table.attrs.get("as_is")]:
            settings["files"] = {name: {"as_is": True} for name in vouched}
        return {"model.toml": settings, **{f"{name}.csv": table for name, table in tables.items()}}

    def save(self, out: str | PathLike[str]) -> None:
        """Write a model folder that `load` reads back to the same market.

        Parameters
        ----------
        out
            The folder. A model that was saved or copied there is replaced. Its policies, scenarios and
            other files stay.
        """
        inputs = () if Path(out).resolve() == self._home else self._read
        write_folder(out, self.files() | self._shapes(), inputs=inputs, by=SAVED)

    def _shapes(self) -> dict[str, bytes]:
        """The files that give a saved model its zones' shapes."""
        return {}
