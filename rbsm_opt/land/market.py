"""The land market of Martínez and Henríquez (2007)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from rbsm_opt.core.input_warnings import keeps_input_warnings
from rbsm_opt.errors import InputError
from rbsm_opt.land import solving
from rbsm_opt.land.equilibria import Equilibria, find_equilibria
from rbsm_opt.land.feasibility.diagnosis import Feasibility, first_stage
from rbsm_opt.land.formulations import FORMULATIONS
from rbsm_opt.land.inputs import labels
from rbsm_opt.land.inputs.places import Centroids
from rbsm_opt.land.inputs.reading import Reader
from rbsm_opt.land.inputs.schema import SCHEMA
from rbsm_opt.land.inputs.start import WarmStart
from rbsm_opt.land.inputs.travel import Travel
from rbsm_opt.land.model.rent_level import rent_groups
from rbsm_opt.land.model.submarkets import layout_of
from rbsm_opt.land.result import LandResult
from rbsm_opt.tables import Folder, Settings
from rbsm_opt.tables.inputs import Inputs
from rbsm_opt.tables.market import DeclaredMarket
from rbsm_opt.words import counted

if TYPE_CHECKING:
    from rbsm_opt.land.formulations.supply_problem import SupplyProblem
    from rbsm_opt.land.problem import Problem


class LandMarket(DeclaredMarket):
    """Agents bid for dwellings by zone and type; suppliers build them under planning regulations.

    The arguments are the tables and settings of a model folder, with `lambda_` for `lambda`.
    """

    kind = "land"
    formulations = tuple(FORMULATIONS)
    _schema = SCHEMA
    _own_start: WarmStart | None = None
    _centroids = Centroids()

    def __init__(
        self,
        *,
        agents: pd.DataFrame,
        zones: pd.DataFrame,
        types: pd.DataFrame,
        options: pd.DataFrame | None = None,
        tastes: pd.DataFrame | None = None,
        bids: pd.DataFrame | None = None,
        subsidies: pd.DataFrame | None = None,
        barred: pd.DataFrame | None = None,
        stayers: pd.DataFrame | None = None,
        suppliers: pd.DataFrame | None = None,
        costs: pd.DataFrame | None = None,
        construction_subsidies: pd.DataFrame | None = None,
        reserve_rents: pd.DataFrame | None = None,
        travel: pd.DataFrame | np.ndarray | Mapping[str, Any] | str | PathLike[str] | None = None,
        fading_bids: pd.DataFrame | None = None,
        fading_costs: pd.DataFrame | None = None,
        regulations: pd.DataFrame | None = None,
        mu: float = 1.0,
        lambda_: float = 1.0,
        attributes: Mapping[str, Mapping[str, Any]] | None = None,
        supply: Mapping[str, Any] | None = None,
        budget: Mapping[str, Any] | None = None,
        persistence: Mapping[str, float] | None = None,
        groups: Sequence[str] | None = None,
        rent_level: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        reserve_rent: float | None = None,
        economies: Mapping[str, float] | None = None,
        anticipation: float | None = None,
        start: LandResult | str | PathLike[str] | None = None,
    ) -> None:
        self._construct({key: value for key, value in locals().items() if key != "self"})

    @classmethod
    def from_folder(cls, folder: Folder) -> Self:
        market, start = super().from_folder(folder), folder.path / "start"
        if any(start.glob("bid_levels.*")):
            market._own_start = WarmStart.of(start)
        return market

    def replace(self, **changes: Any) -> Self:
        """A new market with other tables, settings or `start`. None removes an optional one."""
        source, travel = self, self._reader.travel
        if "travel" in changes and travel.pairs is not None:  # its warnings go with it
            source, name = copy(self), travel.pairs.name
            source._input_warnings = tuple(text for text in self._input_warnings if not text.startswith(name))
        kept = {"start": self._own_start, "travel": travel.pairs, "_centroids": travel.centroids}
        return super(LandMarket, source).replace(**kept | changes)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        travel = self._reader.travel.frame()
        return super().tables | ({} if travel is None else {"travel": travel})

    def files(self) -> dict[str, Any]:
        start = {} if self._own_start is None else self._own_start.files()
        files = {name: content for name, content in super().files().items() if name != "travel.csv"}
        return files | self._reader.travel.files() | {f"start/{name}": table for name, table in start.items()}

    def _construct(self, arguments: Mapping[str, Any]) -> None:
        self._centroids = arguments.get("_centroids", self._centroids)
        super()._construct({key: arguments[key] for key in arguments if key not in ("start", "_centroids")})
        self._own_start = None if arguments["start"] is None else WarmStart.of(arguments["start"])

    def _look_in(self, folder: Folder) -> None:
        self._centroids = Centroids(folder.path.resolve())

    def _start(self, tables: Mapping[str, Any], settings: Settings, earlier: Iterable[str] = ()) -> None:
        """`travel` is kept as matrices, apart from the other tables."""
        self._travel_source = tables.get("travel")
        super()._start({**tables, "travel": None}, settings, earlier)

    def _interpret(self, inputs: Inputs) -> None:
        self._reader = Reader(inputs, Travel(vars(self).pop("_travel_source"), self._centroids, inputs))
        self._data = self._reader.read()

    @property
    def zone_labels(self) -> pd.Index:
        """The zones, in the order of their table."""
        return self._data.zones

    @property
    def incomes(self) -> pd.Series | None:
        """Each cluster's income, if `agents` has that column."""
        data = self._data
        return None if data.incomes is None else pd.Series(data.incomes, data.agents, copy=True)

    @property
    def mu(self) -> float:
        """The scale of bids. Their random part is of the order of 1 / mu, in money."""
        return self._data.mu

    def with_limit(self, regulation: str, zone: str | tuple[str, ...] | None, limit: float) -> Self:
        """A new market with one limit changed.

        `zone` may be a group's label, a tuple of labels as for `shadow_price`, or None for the whole city.
        """
        row = self._data.regulations.find(regulation, *(zone if isinstance(zone, tuple) else [zone]))
        table = self._inputs.frame("regulations")
        column = next(name for name in table.columns if name.casefold() == "limit")
        table[column] = table[column].astype(object).mask(table.index == row, limit)
        return self.replace(regulations=table)

    def attribute(self, name: str) -> pd.DataFrame:
        """A column of zones, types or options, laid out as zones by types."""
        try:
            return labels.by_option(self._data, self._reader.attribute(name))
        except LookupError as problem:
            raise InputError(
                f"There is {problem}" if str(problem).startswith("no") else str(problem)
            ) from None

    def travel_matrix(self, measure: str) -> pd.DataFrame:
        """A measure of travel between the zones.

        Parameters
        ----------
        measure
            A column of `travel`, or `distance` for the straight line.

        Returns
        -------
        DataFrame
            `from` down and `to` across, with NaN for an absent pair. `replace(travel=...)` takes it back.
        """
        try:
            matrix, zones = self._reader.travel.matrix(measure), self._data.zones
        except LookupError as problem:
            raise InputError(f"There is no such matrix: {problem}") from None
        return pd.DataFrame(
            np.where(matrix < np.inf, matrix, np.nan), zones.rename("from"), zones.rename("to")
        )

    def check(self) -> Feasibility:
        """The first stage: an interior supply found by HiGHS, or an `InfeasibleError` with the remedy."""
        layout = layout_of(self._data)
        verdict = first_stage(self._data, layout)
        rent_groups(self._data, layout)
        return verdict

    @keeps_input_warnings
    def solve(  # type: ignore[override]
        self,
        formulation: str = "auto",
        *,
        start: solving.StartGiven | None = None,
        max_iterations: int | None = None,
        solver: Any = None,
        solver_options: Mapping[str, Any] | None = None,
        log: bool = False,
        one_per_zone: bool = False,
        strict_bounds: bool = False,
    ) -> LandResult:
        """The checked equilibrium.

        `start` is an earlier result or its folder, or False for a cold start. Without it the search begins
        at the market's own start, if there is one.
        `solver` is any Pyomo solver, or its name, in the place of the IPOPT that comes with the package.
        `solver_options` and `log` are the solver's. `one_per_zone` and `strict_bounds` hold `fixed-point` to
        the letter of the paper.
        """
        return solving.solve(
            self,
            self._data,
            formulation,
            start,
            max_iterations=max_iterations,
            solver=solver,
            solver_options=solver_options,
            log=log,
            one_per_zone=one_per_zone,
            strict_bounds=strict_bounds,
        )

    @keeps_input_warnings
    def equilibria(
        self,
        starts: int = 20,
        *,
        seed: int = 0,
        formulation: str = "newton",
        max_iterations: int | None = None,
    ) -> Equilibria:
        """The distinct equilibria reached from the cold start and from random neighbourhoods."""
        counts = Settings.of({"starts": starts, "seed": seed}, "equilibria")
        starts, seed = counts.integer("starts", minimum=1), counts.integer("seed", minimum=0)
        return find_equilibria(self, self._data, starts, seed, formulation, max_iterations=max_iterations)

    def build(self, formulation: str = "auto") -> Problem:
        """The formulation's Pyomo model, to read or to add constraints to before solving."""
        from rbsm_opt.land.problem import Problem

        return Problem(self, formulation)

    def supply_problem(self, rents: pd.DataFrame | pd.Series) -> SupplyProblem:
        """The suppliers' problem (A1) at given rents: zones by types, or a Series over zone and type."""
        from rbsm_opt.land.formulations.supply_problem import SupplyProblem

        return SupplyProblem(self._data, rents)

    def __repr__(self) -> str:
        data = self._data
        sizes = zip(("cluster", "type", "zone"), (data.agents, data.types, data.zones), strict=True)
        return f"<LandMarket: {', '.join(counted(len(index), noun) for noun, index in sizes)}>"
