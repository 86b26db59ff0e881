"""Martínez and Henríquez (2007): their equations at a checked equilibrium, and the tests of section 3.4.

*A random bidding and supply land use equilibrium model.* The paper gives its prototype's sizes, counts and
incomes. The tastes, costs and regulations of `models/prototype` are assumed. A general claim, such as that
the start does not matter, gets a verdict even so.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from time import perf_counter

import numpy as np
import pandas as pd

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land import LandMarket, LandResult, synthetic_city
from rbsm_opt.land.check import TOLERANCE
from rbsm_opt.land.data import Array
from rbsm_opt.land.equilibria import DISTINCT
from rbsm_opt.land.feasibility import prepare
from rbsm_opt.land.formulations.fixed_point import local_steps
from rbsm_opt.land.market import data_of
from rbsm_opt.land.mechanisms.neighbours import bids_at
from rbsm_opt.land.solving import conclude, new_formulation
from rbsm_opt.land.starts import random_start
from rbsm_opt.loading import bundled_model
from rbsm_opt.studies.compare import AGREEMENT
from rbsm_opt.studies.replicate.claims import SMALL, Found, Printed, Study, above, below, exactly, rounded
from rbsm_opt.words import listing

SETTLED = 1e-3  # assumed: the paper does not give its stopping rule
STARTS = 8  # at each mu and lambda
SCALES = {"both": (1, 2, 4, 8, 16, 24, 32, 48, 64), "mu": (1, 4, 16, 64), "lambda": (1, 4, 16, 64)}
LOCAL = ("levels", "location", "supply", "shadow prices")  # the fixed points inside a general iteration
ASSUMED = "The paper gives no tastes, costs or limits, so ours are assumed."
HOLDS = exactly(0, TOLERANCE)  # an equation, to the tolerance of the equilibrium's check
TWO_TO_SIX = Printed("2 to 6", 2, 6)


class Prototype(Study, title="Martínez and Henríquez (2007)"):
    @cached_property
    def market(self) -> LandMarket:
        return LandMarket.load(bundled_model("prototype"))

    def solve(self, market: LandMarket, formulation: str = "newton") -> LandResult:
        return self.record(market.solve(formulation))

    @cached_property
    def solved(self) -> LandResult:
        """By the paper's algorithm."""
        return self.solve(self.market, "fixed-point")

    @cached_property
    def sizes(self) -> list[LandResult]:
        """Like cities of the prototype's size and of Santiago's, each the quickest of three solves."""
        cities = synthetic_city(4, 2, 5), synthetic_city(65, 12, 404)
        solves = ([self.solve(city, "fixed-point") for _ in range(3)] for city in cities)
        return [min(results, key=lambda result: result.run.seconds) for results in solves]

    def with_taste(self, attribute: str, factor: float) -> LandMarket:
        tastes = self.market.tables["tastes"]
        return self.market.replace(tastes=tastes.assign(**{attribute: factor * tastes[attribute]}))

    @cached_property
    def stability(self) -> pd.DataFrame:
        """A row for each equilibrium found as mu, lambda or both are varied."""
        rows, own = [], {name: self.market.settings[name] for name in ("mu", "lambda")}
        search = cache(lambda **scales: self.record(self.market.replace(**scales).equilibria(STARTS)))
        for varied, scales in SCALES.items():
            for scale in scales:
                place = own | dict.fromkeys(own if varied == "both" else [varied], float(scale))
                found = search(**place)  # the three paths cross at the prototype
                head = {"varied": varied, **place, "equilibria": len(found)}
                for result, hits in zip(found, found.hits, strict=True):
                    rows.append({**head, "starts": hits, **vars(result.stability)})
        return pd.DataFrame(rows)

    @cached_property
    def responses(self) -> pd.Series:
        """The share of agents who move when each scale or taste rises by 1%, largest first."""
        settings, before = self.market.settings, self.solved.location
        markets = {name: self.market.replace(**{name: 1.01 * settings[name]}) for name in ("mu", "lambda")}
        markets |= {name: self.with_taste(name, 1.01) for name in self.market.tables["tastes"].columns[1:]}
        moved = {name: (self.solve(market).location - before).abs().sum() for name, market in markets.items()}
        return pd.Series(moved).sort_values(ascending=False) / (2 * before.sum())

    @cached_property
    def local_iterations(self) -> dict[str, int]:
        """Of each fixed point in the first general iteration, with the paper's full steps."""
        steps = local_steps(prepare(data_of(self.market)))
        return {name: _steps(step, unknowns) for name, step, unknowns in steps}


def _from_random_start(market: LandMarket, random: np.random.Generator) -> LandResult:
    """The checked equilibrium of `fixed-point`, from lopsided neighbourhoods and random levels."""
    economy = prepare(data_of(market))
    start = replace(random_start(economy, random), levels=random.normal(0, 3, len(economy.counts)))
    search, began = new_formulation("fixed-point"), perf_counter()
    return conclude(market, "fixed-point", search, search.run(economy, start), began, [])


def _steps(step: Callable[[], None], unknowns: Callable[[], Array], most: int = 1_000) -> int:
    """The number of steps up to the first that changes no unknown by more than `SETTLED`."""
    for count in range(1, most + 1):
        before = unknowns().copy()
        step()
        if np.abs(unknowns() - before).max() <= SETTLED:
            return count
    raise ConvergenceError(f"A local fixed point did not settle in {most:,} iterations.", iterations=most)


def _twin_zones(types: int = 10) -> LandMarket:
    """Two like zones of standing dwellings, and rich who like the rich. Either zone can be theirs."""
    zones = pd.DataFrame({"zone": ["east", "west"]})
    kinds = pd.DataFrame({"type": [f"type{n}" for n in range(types)]})
    return LandMarket(
        agents=pd.DataFrame({"agent": ["rich", "poor"], "count": types, "income": [1, 0]}),
        zones=zones,
        types=kinds,
        options=zones.merge(kinds, how="cross").assign(stock=1),
        tastes=pd.DataFrame({"agent": ["rich", "poor"], "mean_income": [6, 0]}),
        attributes={"mean_income": {"of": "income", "over": "agents", "as": "mean"}},
    )


claim = Prototype.claim
_unpublished = partial(claim, "Section 3.4", unpublished=True)


@claim("(8), (A1)", "Distance between the logit and the entropy equilibrium", exactly(0, AGREEMENT))
def _entropy(city: Prototype) -> Found:
    distance = city.solved.distance(city.solve(city.market, "entropy"))
    return Found(distance, ASSUMED, "The tolerance is that of `compare`.")


@claim("Section 2.3.2", "Shadow price over the gain from a looser limit", exactly(1, 1e-4))
def _shadow_price(city: Prototype) -> Found:
    tastes = city.market.tables["tastes"].drop(columns=list(city.solved.attributes))
    plain = city.market.replace(attributes=None, tastes=tastes)
    limits, step = city.solve(plain).regulations, 0.01
    dearest = limits.reset_index().nlargest(1, "shadow_price").iloc[0]
    name, zone, limit, price = dearest[["regulation", "zone", "limit", "shadow_price"]]
    looser = city.solve(plain.with_limit(name, zone, limit + step)).welfare
    tighter = city.solve(plain.with_limit(name, zone, limit - step)).welfare
    note = "Without externalities. The tolerance is the square of the central difference's step."
    return Found(price * 2 * step / (looser - tighter), ASSUMED, note)


@claim("Section 2.3.2", "Most regulations that bind in one zone", Printed("at most 1", 0, 1))
def _binding(city: Prototype) -> Found:
    try:
        city.record(city.market.solve("fixed-point", one_per_zone=True))
        outcome = "solves this city"
    except ConvergenceError:
        outcome = "cannot solve this city"
    note = "One city can refute a general claim: with two types of dwelling, two limits can bind at once."
    most = (city.solved.shadow_prices > 0).groupby("zone").sum().max()
    return Found(most, ASSUMED, note, f"The paper's Binding procedure {outcome}.")


@claim("(12)", "Gap between its two sides at the equilibrium", HOLDS)
def _levels(city: Prototype) -> Found:
    result, data = city.solved, data_of(city.market)
    offers = bids_at(data, result.attributes.to_numpy())
    units, rents = result.units.to_numpy()[..., None], result.rents.to_numpy()[..., None]
    total = (units * np.exp(data.mu * (offers - rents))).sum(axis=(0, 1))
    printed = np.abs(result.levels + np.log(total / data.counts) / data.mu).max()
    corrected = np.abs(result.levels + (np.log(total) + np.euler_gamma) / data.mu).max()
    note = f"It divides by H, and has Euler's term in the rent. Without these the gap is {corrected:.0e}."
    return Found(printed, ASSUMED, note, corroborated=HOLDS.admits(corrected))


@claim("Section 2.5", "Agents who move when b3 rises by 1", exactly(0, AGREEMENT))
def _rent_level(city: Prototype) -> Found:
    dearer = city.market.replace(rent_level={"mean": city.market.settings["rent_level"]["mean"] + 1})
    moved = (city.solve(dearer).location - city.solved.location).abs().max()
    return Found(moved, ASSUMED, "The tolerance is that of `compare`.")


@claim("(18)", "Gap between its spending and ours", HOLDS)
def _spending(city: Prototype) -> Found:
    result = city.solved
    b3, cells = result.levels.iloc[0], result.spending.reset_index()
    income = cells["agent"].map(city.market.tables["agents"].set_index("agent")["income"])
    rent = result.rents.stack().loc[list(zip(cells["zone"], cells["type"], strict=True))].to_numpy()
    printed, budget = income - (rent - b3) + b3, (cells["spending"] + rent - income).abs().max()
    note = f"With b1 = 0 for the rich. It should subtract b3: ours misses the budget (17) by {budget:.1g}."
    gap = (printed - cells["spending"]).abs().max()
    return Found(gap, ASSUMED, note, corroborated=HOLDS.admits(budget))


@claim("(21)", "Relative gap between its first sum and the zone's total income", HOLDS)
def _zone_income(city: Prototype) -> Found:
    attributes = city.market.settings["attributes"]
    attributes["mean_income"]["as"] = "total"
    result = city.solve(city.with_taste("mean_income", 1 / 20).replace(attributes=attributes))
    income = city.market.tables["agents"].set_index("agent")["income"]
    by_option = result.location.mul(income, level="agent").groupby(["zone", "type"]).sum().unstack()
    total = result.attributes["mean_income"]
    printed = (by_option.shape[1] * by_option.div(total, axis=0) - 1).abs().max().max()
    corrected = (by_option.sum(axis=1) / total - 1).abs().max()
    note = f"It sums over v' a term in v. With v' in the term it is the zone's total, to {corrected:.0e}."
    return Found(printed, ASSUMED, note, corroborated=HOLDS.admits(corrected))


@claim("Section 3.4", "Distance between the solutions from 20 random starts", exactly(0, DISTINCT))
def _starts(city: Prototype) -> Found:
    random = np.random.default_rng(0)
    results = [city.record(_from_random_start(city.market, random)) for _ in range(20)]
    distance = max(map(city.solved.distance, results))
    return Found(distance, ASSUMED, "The tolerance is where `equilibria` tells two apart.")


def _first_scale(city: Prototype, condition: str) -> str:
    scales = city.stability.query(f"varied == 'both' and {condition}")["mu"]
    return f"first at mu = lambda = {scales.min():g}" if len(scales) else "never with mu = lambda"


@claim("Section 3.4", "Most equilibria found as mu and lambda grow to 64", above(1))
def _several(city: Prototype) -> Found:
    note = f"{STARTS} starts find several {_first_scale(city, 'equilibria > 1')}."
    return Found(city.stability["equilibria"].max(), ASSUMED, note)


@claim("Section 3.4", "Largest spectral radius as mu and lambda grow to 64", above(1, "above 1: unstable"))
def _unstable(city: Prototype) -> Found:
    note = f"An unstable equilibrium is found {_first_scale(city, 'spectral_radius > 1')}."
    return Found(city.stability["spectral_radius"].max(), ASSUMED, note)


@_unpublished("Local iterations of {}", dict.fromkeys(LOCAL, TWO_TO_SIX))
def _local(name: str, city: Prototype) -> Found:
    note = f"So is the stopping rule, a change of {SETTLED:g}. From a cold start."
    return Found(city.local_iterations[name], ASSUMED, note)


@_unpublished("General iterations", TWO_TO_SIX)
def _general(city: Prototype) -> Found:
    history = np.array(city.solved.run.history)
    free, regulated = np.flatnonzero(history <= SETTLED)[:2] + 1  # the unregulated pass stops at this error
    note = f"To an error of {SETTLED:g}: {free} without regulations and {regulated - free} with them."
    return Found(regulated, ASSUMED, note, f"It takes {len(history)} to reach {history[-1]:.0e}.")


@_unpublished("Largest share of agents who move when a parameter rises 1%", SMALL)
def _robust(city: Prototype) -> Found:
    return Found(city.responses.max(), ASSUMED, "The parameters are mu, lambda and each taste.")


@_unpublished("Scale parameters among the two that move most agents", exactly(2))
def _scales(city: Prototype) -> Found:
    order = city.responses.index
    return Found(order[:2].isin(["mu", "lambda"]).sum(), ASSUMED, f"In order: {listing(list(order), 8)}.")


@_unpublished("Rank of zone income among the tastes that move most agents", exactly(1))
def _income_rank(city: Prototype) -> Found:
    return Found(list(city.responses.drop(["mu", "lambda"]).index).index("mean_income") + 1, ASSUMED)


@_unpublished("Extra general iterations when the taste for zone income doubles", exactly(0))
def _income_convergence(city: Prototype) -> Found:
    doubled = city.solve(city.with_taste("mean_income", 2), "fixed-point").run.iterations
    return Found(doubled - city.solved.run.iterations, ASSUMED, f"It takes {doubled}.")


@claim("Section 3.4", "Santiago's size over the prototype's", rounded("8e3"))
def _size(city: Prototype) -> Found:
    small, large = city.sizes
    return Found(len(large.location) / len(small.location), "In clusters times types times zones.")


@_unpublished("Time at Santiago's size over that at the prototype's", rounded("60"))
def _time(city: Prototype) -> Found:
    small, large = city.sizes
    note = "The paper gives neither city, so synthetic ones are assumed. Its algorithm, best of three here."
    return Found(large.run.seconds / small.run.seconds, note)


@claim("Section 3.4", "General iterations at Santiago's size over those at the prototype's", below(1))
def _fewer(city: Prototype) -> Found:
    small, large = (result.run.iterations for result in city.sizes)
    return Found(large / small, f"Both cities are synthetic and assumed. {large} against {small}.")


@claim("(A6)", "Units in each option as lambda tends to 0", Printed("1/S = 0.01", 0.01, 0.01, 1e-4))
def _even_supply(city: Prototype) -> Found:
    units = city.solve(city.market.replace(lambda_=1e-6, regulations=None)).units.to_numpy()
    total = city.market.tables["agents"]["count"].sum()
    note = f"It is S over the number of options: ours sum to {units.sum():.0f} and (A1) asks for {total:.0f}."
    is_even = np.abs(units - total / units.size).max() <= 1e-4
    return Found(units.max(), ASSUMED, note, "The tolerance allows for lambda = 1e-6.", corroborated=is_even)


@claim("Appendix B", "Equilibria inside the bounds (B4) and (B8)", Printed("at most 1", 0, 1))
def _bounds(city: Prototype) -> Found:
    found = [result.stability for result in city.record(_twin_zones().equilibria(STARTS))]
    bounds = [max(each.location_bound, each.supply_bound) for each in found]
    radius = max(each.spectral_radius for each in found)
    cause = "Each bound sees only one unknown's effect on itself, not on the others."
    reach = f"In an assumed city of twin zones the bounds reach {max(bounds):.2f} of their limit,"
    return Found(sum(x < 1 for x in bounds), cause, reach, f"while the spectral radius reaches {radius:.2f}.")
