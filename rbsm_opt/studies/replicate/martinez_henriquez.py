"""Martínez and Henríquez (2007): their equations at a checked equilibrium, and the tests of section 3.4."""

from functools import partial

import numpy as np

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land.check import TOLERANCE
from rbsm_opt.land.multistart import DISTINCT
from rbsm_opt.studies.compare import AGREEMENT
from rbsm_opt.studies.replicate.claims import Found, Paper, Printed, above, below, exactly, in_words, rounded
from rbsm_opt.studies.replicate.prototype import SETTLED, STARTS, Prototype, twin_zones
from rbsm_opt.words import listing

PAPER = Paper("Martínez and Henríquez (2007)", Prototype)
ASSUMED = "Tastes, costs and limits are assumed."
HOLDS = exactly(0, TOLERANCE)  # an equation, to the tolerance of the equilibrium's check
TWO_TO_SIX = Printed("2 to 6", 2, 6)


@PAPER.claim("(8), (A1)", "Distance between the logit and the entropy equilibrium", exactly(0, AGREEMENT))
def _entropy(city: Prototype) -> Found:
    distance = city.solved.distance(city.solve(city.market, "entropy"))
    return Found(distance, f"{ASSUMED} The tolerance is that of `compare`.")


@PAPER.claim("Section 2.3.2", "Shadow price over the gain from a looser limit", exactly(1, 1e-4))
def _shadow_price(city: Prototype) -> Found:
    plain = city.market.replace(
        attributes=None, tastes=city.market.tables["tastes"].drop(columns=list(city.solved.attributes))
    )
    limits, step = city.solve(plain).regulations, 0.01
    key = limits["shadow_price"].idxmax()
    limit, price = limits.loc[key, ["limit", "shadow_price"]]
    looser, tighter = (
        city.solve(plain.with_limit(key[0], key[1], limit + move)).welfare for move in (step, -step)
    )
    note = f"{ASSUMED} Without externalities. The tolerance is the square of the central difference's step."
    return Found(price * 2 * step / (looser - tighter), note)


@PAPER.claim("Section 2.3.2", "Most regulations that bind in one zone", Printed("at most 1", 0, 1))
def _binding(city: Prototype) -> Found:
    try:
        city.record(city.market.solve("fixed-point", one_per_zone=True))
        outcome = "solves this city"
    except ConvergenceError:
        outcome = "cannot solve this city"
    note = f"{ASSUMED} One city can refute a general claim. The paper's Binding procedure {outcome}."
    return Found((city.solved.shadow_prices > 0).groupby("zone").sum().max(), note)


@PAPER.claim("(12)", "Gap between its two sides at the equilibrium", HOLDS)
def _levels(city: Prototype) -> Found:
    result, data = city.solved, city.market._data
    bids = data.bids + (result.attributes.to_numpy() @ data.attributes.tastes.T)[:, None]
    units, rents = result.units.to_numpy()[..., None], result.rents.to_numpy()[..., None]
    total = (units * np.exp(data.mu * (bids - rents))).sum(axis=(0, 1))
    printed, corrected = (
        np.abs(result.levels + np.log(argument) / data.mu).max()
        for argument in (total / data.counts, total * np.exp(np.euler_gamma))
    )
    note = f"Without 1/H or Euler's term in the rent, the gap is {corrected:.0e}."
    return Found(printed, f"{ASSUMED} {note}", corroborated=HOLDS.admits(corrected))


@PAPER.claim("Section 2.5", "Agents who move when b3 rises by 1", exactly(0, AGREEMENT))
def _rent_level(city: Prototype) -> Found:
    dearer = city.market.replace(rent_level={"mean": city.market.settings["rent_level"]["mean"] + 1})
    moved = (city.solve(dearer).location - city.solved.location).abs().max()
    return Found(moved, f"{ASSUMED} The tolerance is that of `compare`.")


@PAPER.claim("(18)", "Gap between its spending and ours", HOLDS)
def _spending(city: Prototype) -> Found:
    result = city.solved
    b3, cells = result.levels.iloc[0], result.spending.reset_index()
    income = cells["agent"].map(city.market.tables["agents"].set_index("agent")["income"])
    rent = result.rents.stack().loc[list(zip(cells["zone"], cells["type"], strict=True))].to_numpy()
    printed, budget = income - (rent - b3) + b3, (cells["spending"] + rent - income).abs().max()
    note = f"With b1 = 0 for the rich. It should subtract b3: ours misses the budget (17) by {budget:.1g}."
    gap = (printed - cells["spending"]).abs().max()
    return Found(gap, f"{ASSUMED} {note}", corroborated=HOLDS.admits(budget))


@PAPER.claim("(21)", "Relative gap between its first sum and the zone's total income", HOLDS)
def _zone_income(city: Prototype) -> Found:
    attributes = city.market.settings["attributes"]
    attributes["mean_income"]["as"] = "total"
    result = city.solve(city.with_taste("mean_income", 1 / 20).replace(attributes=attributes))
    income = city.market.tables["agents"].set_index("agent")["income"]
    by_option = result.location.mul(income, level="agent").groupby(["zone", "type"]).sum().unstack()
    total = result.attributes["mean_income"]
    printed = (by_option.shape[1] * by_option.div(total, axis=0) - 1).abs().max(axis=None)
    corrected = (by_option.sum(axis=1) / total - 1).abs().max()
    note = f"It sums over v' a term in v. With v' in the term it is the zone's total, to {corrected:.0e}."
    return Found(printed, f"{ASSUMED} {note}", corroborated=HOLDS.admits(corrected))


@PAPER.claim("Section 3.4", "Distance between the solutions from 20 random starts", exactly(0, DISTINCT))
def _starts(city: Prototype) -> Found:
    distance = max(city.solved.distance(result) for result in city.from_random_starts(20))
    return Found(distance, f"{ASSUMED} The tolerance is where `equilibria` tells two apart.")


def _first_scale(city: Prototype, condition: str) -> str:
    scales = city.stability.query(f"varied == 'both' and {condition}")["mu"]
    return f"first at mu = lambda = {scales.min():g}" if len(scales) else "never with mu = lambda"


@PAPER.claim("Section 3.4", "Most equilibria found as mu and lambda grow to 64", above(1))
def _several(city: Prototype) -> Found:
    note = f"{ASSUMED} {STARTS} starts find several {_first_scale(city, 'equilibria > 1')}."
    return Found(city.stability["equilibria"].max(), note)


@PAPER.claim(
    "Section 3.4", "Largest spectral radius as mu and lambda grow to 64", above(1, "above 1: unstable")
)
def _unstable(city: Prototype) -> Found:
    note = f"{ASSUMED} An unstable equilibrium is found {_first_scale(city, 'spectral_radius > 1')}."
    return Found(city.stability["spectral_radius"].max(), note)


def _local(name: str, city: Prototype) -> Found:
    note = f"{ASSUMED} So is the stopping rule, a change of {SETTLED:g}. From a cold start."
    return Found(city.local_iterations[name], note)


for _name in ("levels", "location", "supply", "shadow prices"):
    PAPER.claim("Section 3.4", f"Local iterations of {_name}", TWO_TO_SIX, unpublished=True)(
        partial(_local, _name)
    )


@PAPER.claim("Section 3.4", "General iterations", TWO_TO_SIX, unpublished=True)
def _general(city: Prototype) -> Found:
    history = np.array(city.solved.run.history)
    free, regulated = np.flatnonzero(history <= SETTLED)[:2] + 1  # the unregulated pass stops at this error
    note = (
        f"{ASSUMED} To an error of {SETTLED:g}: {free} without regulations and {regulated - free} with them. "
        f"It takes {len(history)} to reach {history[-1]:.0e}."
    )
    return Found(regulated, note)


@PAPER.claim(
    "Section 3.4",
    "Largest share of agents who move when a parameter rises 1%",
    in_words("small"),
    unpublished=True,
)
def _robust(city: Prototype) -> Found:
    return Found(city.responses.max(), f"{ASSUMED} The parameters are mu, lambda and each taste.")


@PAPER.claim(
    "Section 3.4", "Scale parameters among the two that move most agents", exactly(2), unpublished=True
)
def _scales(city: Prototype) -> Found:
    order = city.responses.index
    return Found(
        order[:2].isin(["mu", "lambda"]).sum(), f"{ASSUMED} In order: {listing(list(order), most=8)}."
    )


@PAPER.claim(
    "Section 3.4", "Rank of zone income among the tastes that move most agents", exactly(1), unpublished=True
)
def _income_rank(city: Prototype) -> Found:
    return Found(city.responses.drop(["mu", "lambda"]).index.get_loc("mean_income") + 1, ASSUMED)


@PAPER.claim(
    "Section 3.4",
    "Extra general iterations when the taste for zone income doubles",
    exactly(0),
    unpublished=True,
)
def _income_convergence(city: Prototype) -> Found:
    doubled = city.solve(city.with_taste("mean_income", 2), "fixed-point").run.iterations
    return Found(doubled - city.solved.run.iterations, f"{ASSUMED} It takes {doubled}.")


@PAPER.claim("Section 3.4", "Santiago's size over the prototype's", rounded("8e3"))
def _size(city: Prototype) -> Found:
    small, large = city.sizes
    return Found(len(large.location) / len(small.location), "In clusters times types times zones.")


@PAPER.claim(
    "Section 3.4", "Time at Santiago's size over that at the prototype's", rounded("60"), unpublished=True
)
def _time(city: Prototype) -> Found:
    small, large = city.sizes
    note = "Both cities are synthetic and assumed. The paper's algorithm, best of three in this run."
    return Found(large.run.seconds / small.run.seconds, note)


@PAPER.claim("Section 3.4", "General iterations at Santiago's size over those at the prototype's", below(1))
def _fewer(city: Prototype) -> Found:
    small, large = (result.run.iterations for result in city.sizes)
    return Found(large / small, f"Both cities are synthetic and assumed. {large} against {small}.")


@PAPER.claim("(A6)", "Units in each option as lambda tends to 0", Printed("1/S = 0.01", 0.01, 0.01, 1e-4))
def _even_supply(city: Prototype) -> Found:
    units = city.solve(city.market.replace(lambda_=1e-6, regulations=None)).units.to_numpy()
    total = city.market.tables["agents"]["count"].sum()
    note = (
        f"{ASSUMED} It is S over the number of options: ours sum to {units.sum():.0f}, and "
        f"(A1) asks for {total:.0f}. The tolerance allows for lambda = 1e-6."
    )
    return Found(units.max(), note, corroborated=np.abs(units - total / units.size).max() <= 1e-4)


@PAPER.claim("Appendix B", "Equilibria inside the bounds (B4) and (B8)", Printed("at most 1", 0, 1))
def _bounds(city: Prototype) -> Found:
    found = [result.stability for result in city.record(twin_zones().equilibria(STARTS))]
    bounds = [max(each.location_bound, each.supply_bound) for each in found]
    note = (
        f"In an assumed city of twin zones. The bounds reach {max(bounds):.2f} of their limit, while the "
        f"spectral radius reaches {max(each.spectral_radius for each in found):.2f}."
    )
    return Found(sum(bound < 1 for bound in bounds), note)
