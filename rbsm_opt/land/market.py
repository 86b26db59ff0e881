"""The land market of Martínez and Henríquez (2007)."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from rbsm_opt.core.units import Units
from rbsm_opt.errors import InputError
from rbsm_opt.land import solving
from rbsm_opt.land.data import Array, LandData, by_option
from rbsm_opt.land.equilibria import Equilibria, find_equilibria
from rbsm_opt.land.feasibility import Feasibility, first_stage
from rbsm_opt.land.formulations import FORMULATIONS
from rbsm_opt.land.formulations.newton import Equations, OwnMethod
from rbsm_opt.land.mechanisms.base import Mechanism, defines
from rbsm_opt.land.mechanisms.vacancy import has_two_reserves, require_one_reserve
from rbsm_opt.land.naming import refuse_strays, units_in, without_strays
from rbsm_opt.land.reader import Reader
from rbsm_opt.land.reading import read_data
from rbsm_opt.land.result import LandResult
from rbsm_opt.land.schema import SCHEMA
from rbsm_opt.land.starts import WarmStart
from rbsm_opt.land.submarkets import layout_of, rent_groups
from rbsm_opt.land.terms import Terms
from rbsm_opt.land.travel import Centroids, Travel
from rbsm_opt.tables import Folder
from rbsm_opt.tables.market import DeclaredMarket, Inputs
from rbsm_opt.words import counted, listing

if TYPE_CHECKING:  # these load Pyomo, which is slow, and which `newton` does without
    from rbsm_opt.land.formulations.supply_problem import SupplyProblem
    from rbsm_opt.land.problem import Problem


class LandMarket(DeclaredMarket):
    """Agents bid for dwellings by zone and type; suppliers build them under planning regulations.

    The arguments are the tables (DataFrames) and settings of a model folder, with `lambda_` for `lambda`.
    Only `agents`, `zones` and `types` are required. An option is a type of dwelling in a zone. An endogenous
    attribute, such as a zone's mean income, depends on who lives there or on what is built. In a value table,
    a key that is blank or absent means all, and rows that overlap add up. Money is that of rents, for their
    period.

    Parameters
    ----------
    agents
        Clusters of households or firms. Columns: `agent`, `count`, and any attributes; optional `income`,
        `submarket`.

        - `count` (agents): How many agents it has.
        - `income` (money): The income of each.
        - `submarket`: The only submarket in which it bids.
    zones
        The parts of the city. Columns: `zone`, and any attributes.
    types
        Types of dwelling or premises. Columns: `type`, and any attributes; optional `submarket`.

        - `submarket`: The submarket of its options.
    options
        The pairs of zone and type that exist. Without it, all do. Columns: `zone`, `type`, and any
        attributes; optional `stock`, `submarket`.

        - `stock` (units; default 0): Units that stand already.
        - `submarket`: In place of its type's.
    tastes
        Hedonic prices of attributes of zones, types or options, or of endogenous ones. An absent agent has
        none. Columns: `agent`, and a column for each attribute.
    bids
        Added to the bid. A value table: `value` (money) by `zone`, `type`, `agent`.
    subsidies
        Added to the bid, and a transfer in welfare. Negative for a tax. A value table: `value` (money) by
        `zone`, `type`, `agent`.
    barred
        Who may not bid where. A blank or absent key means all. Columns: optional `zone`, `type`, `agent`.
    stayers
        Residents outside the market, beside `count` and `stock`. They count in attributes and limits only. A
        value table: `value` (agents) by `zone`, `type`, `agent`.
    suppliers
        Builders. Without the table there is one, `all`. Columns: `supplier`; optional `share`, `scale`,
        `scope_zone`, `scope_type`.

        - `share`: Its share of new units. Shares add up to 1.
        - `scale` (money per unit): In place of `economies.scale`.
        - `scope_zone` (money per unit): In place of `economies.scope_zone`.
        - `scope_type` (money per unit): In place of `economies.scope_type`.
    costs
        The cost of a new unit. A value table: `value` (money) by `zone`, `type`, `supplier`.
    construction_subsidies
        Paid for each new unit, and a transfer in welfare. Negative for a fee. A value table: `value` (money)
        by `zone`, `type`, `supplier`.
    reserve_rents
        The rent at which a unit stays empty. `reserve_rent` is for options without a row. A value table:
        `value` (money) by `zone`, `type`.
    cost_slopes
        What each new unit adds to the cost of the next. Needs free entry. A value table: `value` (money per
        unit) by `zone`, `type`.
    demolition_rents
        The rent at which half of the stock would go in a year. Without a row, none does. A value table:
        `value` (money) by `zone`, `type`.
    owner_taxes
        Paid on every unit, let or empty, and a transfer in welfare. Needs free entry. A value table: `value`
        (money) by `zone`, `type`.
    rent_caps
        The highest rent allowed. Without a row there is no cap. Needs free entry. A value table: `value`
        (money) by `zone`, `type`.
    links
        The roads, with a row for each direction. Columns: `link`, `from`, `to`, `minutes` (when empty),
        `capacity`; optional `b` (0.15), `power` (4), `toll` (money).
    road_nodes
        Where the report draws the ends of `links`. A zone without a row is at its own `x` and `y`. Columns:
        `node`, `x`, `y`.
    fading_bids
        The part of `bids` that fades in a forecast. A value table: `value` (money) by `zone`, `type`,
        `agent`.
    fading_costs
        The part of `costs` that fades in a forecast. A value table: `value` (money) by `zone`, `type`,
        `supplier`.
    travel
        Travel between zones, for attributes with `across`. An absent pair has no weight. It may be a square
        matrix or an OMX file. Columns: `from`, `to`, and a column for each measure.

        - `from`: The zone whose attribute it is.
        - `to`: The zone that counts in it.
    regulations
        Limits on the weighted sum of stock and new units. Columns: `regulation`, `limit`; optional `zone`,
        `weight`, `sense`.

        - `regulation`: The regulation's name.
        - `zone`: Blank for the whole city.
        - `limit` (units times weight): The bound on the sum.
        - `weight`: A column of `types` or `options`. Blank for a weight of 1.
        - `sense` ("max" or "min"; default "max"): Whether the limit is a ceiling or a floor.
    mu
        The scale of bids: the higher, the less random (per money; default 1).
    lambda_
        The scale of profits (per money; default 1).
    attributes
        Endogenous attributes of zones. A dictionary from each one's name to a dictionary of:

        - `of`: A column of `agents`; for supply, of `types` or `options`; or of `zones`.
        - `over` ("agents" or "supply" or "zones"): What is counted. An attribute over zones is exogenous.
        - `as` ("mean" or "total"): Without `among`, a mean is per unit of one submarket, vacant ones
          included.
        - `among`: The agents or options that count. A dictionary from a column to the label, or labels, that
          count.
        - `across`: A column of `travel`, or `distance` for the straight line: other zones count too.
        - `decay` (per unit of travel): A zone counts by exp(-decay travel).
        - `log` (default False): Whether the attribute is the logarithm of the mean or total.
    supply
        How much is built. A dictionary of:

        - `entry` ("needed" or "free"; default "needed"): Builders build exactly what is lacking, or whatever
          pays.
        - `size`: A column of `zones`, `types` or `options` that building is proportional to.
        - `years` (years; default 1): How long builders have under free entry. A forecast sets it to the
          length of each period.
    budget
        What agents can afford. It needs absolute rents. A dictionary of:

        - `share`: The part of income that can go on rent.
        - `softness` (money): How gradually agents drop out around that rent.
        - `among`: The agents who have a budget. A dictionary from a column to the label, or labels, that
          count.
    persistence
        How far calibrated constants last in a forecast. A dictionary of:

        - `bids` (default 1): The share of `fading_bids` that a year leaves.
        - `costs` (default 1): The share of `fading_costs` that a year leaves.
    groups
        Columns of `zones`, `types` or `agents` whose numbers are codes, such as those of counties.
    rent_level
        What fixes absolute rents, unless entry is free. A dictionary, or a list of them, of:

        - `mean` (money): The mean rent, weighted by units.
        - `agent`: The mean holds only in this cluster's submarket.
        - `at_units` (units): What investors hold at the rent `mean`.
        - `elasticity`: The elasticity of those units to the rent.
        - `zone`: The zone of the option whose rent is given.
        - `type`: The type of that option.
        - `rent` (money): The rent of that option.
    money
        How printouts and reports write money. A dictionary of:

        - `symbol`: The currency, such as `$` or `CHF`.
        - `scale` (default 1): How much of it 1 in the tables is: 1000 for thousands.
        - `period` ("year", "quarter", "month" or "week"): What a rent is paid for.
    nouns
        What they call the things that are counted, in the plural. A dictionary of:

        - `agents`: Such as `households`, or a noun by submarket.
        - `units`: Such as `homes`, or a noun by submarket.
    names
        Readable names for the labels of `zone`, `type`, `agent`, `submarket` or a group: a column that has
        them, or a name by label. So `{"zone": "town", "agent": {"q1": "low-income households"}}`. Write a
        cluster's name in the plural, as it would stand inside a sentence.
    reserve_rent
        The rent at which a unit stays empty. Needed where stock exceeds demand (money).
    economies
        The fall in a unit's cost for each new unit of the same supplier. Negative for diseconomies. A
        dictionary of:

        - `scale` (money per unit; default 0): For a new unit in the same option.
        - `scope_zone` (money per unit; default 0): For a new unit in the zone's other types.
        - `scope_type` (money per unit; default 0): For a new unit of the same type in other zones.
    anticipation
        How far suppliers foresee their effect on their own costs and rents (default 0).
    attachment
        How far rents must fall to draw more people to a place or a kind of home. Needs free entry. A
        dictionary, or a list of them, of:

        - `by`: `zone`, `type`, or a column of labels in their tables, such as `county`.
        - `strength` (money): 1% more of a cluster there lowers its bids by a hundredth of this. A number or a
          column of `agents`.
    migration
        Agents come and go as the region gets cheaper or dearer. Needs free entry. A dictionary of:

        - `rate` (per money): The share of a cluster that leaves as its bid level rises by 1. A number or a
          column of `agents`.
        - `outside` (money): The bid level at which a cluster has its `count`, such as its level without
          migration. A number or a column of `agents`.
    demolition
        Owners pull units down, as `demolition_rents` says. Needs free entry. A dictionary of:

        - `scale` (per money): How sharply demolition answers to rents.
    roads
        Trips congest the `links`, and access is added to bids. A dictionary of:

        - `trips`: Of one agent in the modelled hour. A number or a column of `agents`.
        - `destinations`: What draws trips: a column of `zones`, or of `agents` wherever they are.
        - `decay` (per minute): A destination draws by exp(-decay cost).
        - `within` (minutes): A trip inside a zone. A number or a column of `zones`.
        - `value_of_time` (money per minute): What a minute of one trip is worth.
        - `repeats`: How many such hours there are in the period for which rents are paid.
        - `through_zones` (default True): Whether traffic may pass through a zone's node.
    mechanisms
        Your own, as a list of `Mechanism` objects.
    start
        An earlier result or its folder, where `solve` begins its search.
    **added
        Those of the tables and settings above that belong to built-in mechanisms.

    Attributes
    ----------
    kind : str
        "land".
    formulations : tuple of str
        The ways to solve it that `compare` runs.
    folder : Path or None
        Where it was loaded from, if it was.
    mechanisms : tuple of Mechanism
        Those that you have added.

    Examples
    --------
    >>> import pandas as pd
    >>> city = LandMarket(
    ...     agents=pd.DataFrame({"agent": ["families"], "count": [100]}),
    ...     zones=pd.DataFrame({"zone": ["centre", "suburb"]}),
    ...     types=pd.DataFrame({"type": ["flat"]}),
    ...     regulations=pd.DataFrame({"regulation": ["cap"], "zone": ["centre"], "limit": [30]}),
    ... )
    >>> city.solve().totals("zone")["agents"].round().to_dict()
    {'centre': 30.0, 'suburb': 70.0}
    """

    kind = "land"
    formulations = tuple(FORMULATIONS)
    _schema = SCHEMA
    mechanisms: tuple[Mechanism, ...] = ()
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
        travel: pd.DataFrame | np.ndarray | Mapping[str, Any] | str | PathLike[str] | None = None,
        fading_bids: pd.DataFrame | None = None,
        fading_costs: pd.DataFrame | None = None,
        regulations: pd.DataFrame | None = None,
        mu: float = 1.0,
        lambda_: float = 1.0,
        supply: Mapping[str, Any] | None = None,
        persistence: Mapping[str, float] | None = None,
        groups: Sequence[str] | None = None,
        rent_level: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        money: Mapping[str, Any] | None = None,
        nouns: Mapping[str, Any] | None = None,
        names: Mapping[str, Any] | None = None,
        mechanisms: Sequence[Mechanism] = (),
        start: LandResult | str | PathLike[str] | None = None,
        **added: Any,
    ) -> None:
        self._construct(
            {key: value for key, value in locals().items() if key not in ("self", "added")} | added
        )
        require_one_reserve(self._inputs)
        refuse_strays(self._reader)

    @classmethod
    def from_folder(cls, folder: Folder) -> Self:
        market, start = super().from_folder(folder), folder.path / "start"
        refuse_strays(market._reader)
        if any(start.glob("bid_levels.*")):
            market._own_start = WarmStart.of(start)
        else:  # a calibrated base year has its own reserve rents, beside the one that it began with
            require_one_reserve(market._inputs)
        return market

    def replace(self, **changes: Any) -> Self:
        market = super().replace(**changes)
        refuse_strays(market._reader, changes)
        if changes.get("reserve_rent") is not None:
            require_one_reserve(market._inputs)
        return market.replace(reserve_rent=None) if has_two_reserves(market._inputs) else market

    replace.__doc__ = DeclaredMarket.replace.__doc__

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        travel = self._reader.travel.frame()
        return super().tables | ({} if travel is None else {"travel": travel})

    @property
    def settings(self) -> dict[str, Any]:
        return without_strays(self._reader, super().settings)

    @property
    def units(self) -> Units:
        """Puts amounts, shares and labels into words, as `money`, `nouns` and `names` state them."""
        return self._units

    def files(self) -> dict[str, Any]:
        if self.mechanisms:
            own = listing([type(one).__name__ for one in self.mechanisms])
            remedy = "Save market.replace(mechanisms=None), and add the mechanisms again after loading."
            raise InputError(f"A model folder cannot hold your {own}, as no code runs from a file. {remedy}")
        start = {} if self._own_start is None else self._own_start.files()
        files = {name: content for name, content in super().files().items() if name != "travel.csv"}
        return files | self._reader.travel.files() | {f"start/{name}": table for name, table in start.items()}

    def _parts(self) -> dict[str, Any]:
        travel, own = self._reader.travel, {"start": self._own_start, "mechanisms": self.mechanisms}
        parts = super()._parts() | own | {"_centroids": travel.centroids}
        return parts if travel.pairs is None else parts | {"travel": travel.pairs}

    def _construct(self, arguments: Mapping[str, Any]) -> None:
        given = dict(arguments)
        self._centroids, start = given.pop("_centroids", self._centroids), given.pop("start")
        own = given.pop("mechanisms") or ()
        self.mechanisms = tuple(own) if isinstance(own, list | tuple) else (own,)
        for one in self.mechanisms:
            if not isinstance(one, Mechanism):
                cause = f"{one!r} is no instance of a subclass of rbsm_opt.land.Mechanism"
                raise InputError(f"mechanisms: {cause}. Give a list of them, as in mechanisms=[Crowding()].")
            if not any(defines(one, hook) for hook in ("bid", "cost", "welfare")):
                raise InputError(f"{type(one).__name__} would do nothing. Define its bid, cost or welfare.")
        super()._construct(given)
        self._own_start = None if start is None else WarmStart.of(start)

    def _look_in(self, folder: Folder) -> None:
        self._centroids = Centroids(folder.path.resolve())

    def _start(self, tables: Mapping[str, Any], settings: Mapping[str, Any], source: str) -> None:
        """`travel` is kept as matrices, apart from the other tables."""
        self._travel_source = tables.get("travel")
        super()._start({**tables, "travel": None}, settings, source)

    def _interpret(self, inputs: Inputs) -> None:
        self._reader = Reader(inputs, Travel(vars(self).pop("_travel_source"), self._centroids, inputs))
        self._data = read_data(self._reader, self.mechanisms)
        self._units = units_in(self._reader)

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

        Parameters
        ----------
        regulation
            Its name in `regulations`.
        zone
            The limit's zone, a group's label, a tuple of labels as for `shadow_price`, or None for the whole
            city.
        limit
            The new limit.

        Returns
        -------
        LandMarket

        Examples
        --------
        >>> import rbsm_opt as rb
        >>> tighter = rb.load("models/prototype").with_limit("land", "centre", 6)
        >>> round(tighter.solve().regulations.loc[("land", "centre"), "used"])
        6
        """
        row = self._data.regulations.find(regulation, *(zone if isinstance(zone, tuple) else [zone]))
        table = self._inputs.frame("regulations")
        column = next(name for name in table.columns if name.casefold() == "limit")
        table[column] = table[column].astype(object).mask(table.index == row, limit)
        return self.replace(regulations=table)

    def attribute(self, name: str) -> pd.DataFrame:
        """A column of zones, types or options, laid out as zones by types.

        Parameters
        ----------
        name
            The column's name.

        Returns
        -------
        DataFrame
            Zones down and types across.
        """
        try:
            return by_option(self._data, self._reader.attribute(name))
        except LookupError as problem:
            raise InputError(f"{'There is ' if str(problem).startswith('no') else ''}{problem}") from None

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
        return pd.DataFrame(matrix, zones.rename("from"), zones.rename("to")).replace(np.inf, np.nan)

    def check(self) -> Feasibility:
        """Check that the stock and the regulations leave room for everyone, without solving the market.

        Returns
        -------
        Feasibility
            A verdict to print. If there is no room, an `InfeasibleError` gives the remedy.
        """
        layout = layout_of(self._data)
        verdict = first_stage(self._data, layout)
        rent_groups(self._data, layout)
        Terms.of(self._data, layout)
        return verdict

    def solve(  # type: ignore[override]
        self,
        formulation: str = "auto",
        *,
        start: solving.StartGiven | None = None,
        tol: float | None = None,
        max_iterations: int | None = None,
        solver: Any = None,
        solver_options: Mapping[str, Any] | None = None,
        log: bool = False,
        one_per_zone: bool = False,
        strict_bounds: bool = False,
    ) -> LandResult:
        """Find a stable equilibrium: who lives where, at what rents, and what is built.

        Parameters
        ----------
        formulation
            How to state and solve it: "clearing", "reduced", "entropy", "dual", "newton" or "fixed-point".
            "auto" is "clearing" for a small market without roads or with another `solver`, and "reduced"
            otherwise.
            "newton" is usually the fastest. See `docs/formulations.md`.
        start
            Where the search begins: an earlier result or its folder, or False for a cold start. By default,
            the market's own start, if it has one. An unstable equilibrium is kept only if it is the start.
        tol
            The largest residual that the independent check may find, from 1e-14 to 1e-2. Every formulation
            stops once it meets this. By default all aim at 1e-10, and pass at 1e-8 if rounding stops them.
        max_iterations
            Give up after this many. By default, the formulation's own limit.
        solver
            Any Pyomo solver, or its name, in the place of the IPOPT that comes with the package.
        solver_options
            The solver's own options, such as `{"mu_strategy": "adaptive"}`.
        log
            Show the solver's log.
        one_per_zone
            For "fixed-point": enforce only one regulation in each zone, as the paper does.
        strict_bounds
            For "fixed-point": stop outside the paper's bounds for convergence. By default it warns, and
            shortens the step.

        Returns
        -------
        LandResult
            Its `rents`, `location`, `new_units` and `shadow_prices` have passed a check that is independent
            of the solver.

        Raises
        ------
        InfeasibleError
            If the agents cannot all be housed within the regulations. The message gives a remedy.
        ConvergenceError
            If the search fails, or finds no stable equilibrium. No other formulation is tried.

        Examples
        --------
        >>> import rbsm_opt as rb
        >>> result = rb.load("models/prototype").solve()
        >>> round(result.totals("zone")["agents"].sum())
        100
        """
        options: dict[str, Any] = {"tol": tol, "max_iterations": max_iterations, "log": log}
        options |= {"solver": solver, "solver_options": solver_options}
        options |= {"one_per_zone": one_per_zone, "strict_bounds": strict_bounds}
        return solving.solve(self, self._data, formulation, start, **options)

    def _solved_as(self, data: LandData, start: LandResult) -> LandResult:
        """With other arrays in the place of its own, which is quicker than to `replace` its tables."""
        return solving.solve(self, data, "newton", start)

    def equilibria(
        self,
        starts: int = 20,
        *,
        seed: int = 0,
        formulation: str = "newton",
        max_iterations: int | None = None,
    ) -> Equilibria:
        """The distinct equilibria reached from the cold start and from random neighbourhoods.

        Parameters
        ----------
        starts
            How many searches to make, up to 10,000.
        seed
            Of the random starts.
        formulation, max_iterations
            As in `solve`, for each search.

        Returns
        -------
        Equilibria
            Stable ones first, and then by welfare. There may be others that no search reached.

        Examples
        --------
        >>> import rbsm_opt as rb
        >>> found = rb.load("models/prototype").equilibria(starts=2)
        >>> found.table["stable"].tolist()
        [True]
        """
        return find_equilibria(self, self._data, starts, seed, formulation, max_iterations)

    def build(self, formulation: str = "auto") -> "Problem":
        """The formulation's Pyomo model, to read or to add constraints to before solving.

        Parameters
        ----------
        formulation
            As in `solve`, but one that has a Pyomo model.

        Returns
        -------
        Problem
            Edit its `model`, then call its `solve`.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> import rbsm_opt as rb
        >>> problem = rb.load("models/prototype").build("clearing")
        >>> problem.model.few = pyo.Constraint(expr=problem.model.units["centre", "flat"] <= 5)
        >>> round(problem.solve().units.loc["centre", "flat"])
        5
        """
        from rbsm_opt.land.problem import Problem

        return Problem(self, formulation)

    def supply_problem(self, rents: pd.DataFrame | pd.Series) -> "SupplyProblem":
        """The suppliers' problem (A1): what they would build at given rents.

        Parameters
        ----------
        rents
            Zones by types, or a Series over zone and type.

        Returns
        -------
        SupplyProblem
        """
        from rbsm_opt.land.formulations.supply_problem import SupplyProblem

        return SupplyProblem(self._data, rents)

    def __repr__(self) -> str:
        data = self._data
        sizes = zip(("cluster", "type", "zone"), (data.agents, data.types, data.zones), strict=True)
        return f"<LandMarket: {', '.join(counted(len(index), noun) for noun, index in sizes)}>"


def data_of(source: LandMarket | LandResult) -> LandData:
    """The input as arrays."""
    return source.city.data if isinstance(source, LandResult) else source._data


def reader_of(market: LandMarket) -> Reader:
    """For columns of the market's tables that the equilibrium does not use."""
    return market._reader


def register_formulation(name: str, formulation: Callable[[Equations], Array]) -> None:
    """Add a method of your own to `solve` and `compare`, for the rest of this process.

    The test of feasibility, scaling, continuation, the test of stability and the check all apply to it.

    Parameters
    ----------
    name
        What `solve` and `compare` call it.
    formulation
        A function that takes the market's `Equations` and returns a vector at which they are 0.

    Examples
    --------
    >>> from scipy.optimize import root
    >>> def powell(equations):
    ...     return root(equations.residuals, equations.start, jac=equations.jacobian, tol=1e-12).x
    >>> register_formulation("powell", powell)
    >>> import rbsm_opt as rb
    >>> rb.load("models/prototype").solve("powell").run.formulation
    'powell'
    """
    if not callable(formulation):
        raise InputError("A formulation is a function of the market's equations. Give one.")
    if name == "auto" or isinstance(FORMULATIONS.get(name), str):
        raise InputError(f"'{name}' is one of the package's own formulations. Choose another name.")
    FORMULATIONS[name] = type(name, (OwnMethod,), {"method": staticmethod(formulation)})
    LandMarket.formulations = tuple(FORMULATIONS)
