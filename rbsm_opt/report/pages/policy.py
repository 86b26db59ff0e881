"""The pages of the best policy, a programme over time, a stress test and a trade-off.

A constraint or an aim takes its unit from the `Wording` that its printout uses, so the two never differ.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import units_of
from rbsm_opt.policy import PolicyResult, StressTest, TradeOff
from rbsm_opt.policy.account import Wording, is_money, what_is_done
from rbsm_opt.report import atlas
from rbsm_opt.report.atlas import Atlas, Choice, layers_of
from rbsm_opt.report.labels import Measure, cell, of_all, stated, worded
from rbsm_opt.report.page import Page, Parts, Plot, Table
from rbsm_opt.report.pages.land import (
    OWN_HOMES,
    POINTS,
    appraisal,
    appraisal_atlas,
    congestion,
    locations,
    winners_and_losers,
)
from rbsm_opt.report.rows import bars, largest, ranges

RANGE = "90% of the scenarios lie from low to high."
DECISIONS = {"limit": "change in the limit", "subsidy": "subsidy", "construction_subsidy": "subsidy"}
POLICY_CASES = Choice("baseline", "Baseline"), Choice("", "With the policy")


def _decision(name: Any, result: Any, of: str = "") -> Measure:
    """An instrument's measure. A subsidy is money, and an edit has the units of its column."""
    like, form = "project", None
    if (one := result._instruments.get(name)) and one.edits:
        like = {"add": "amount added", "times": "factor", "set": "value"}[one.edits.source.operation]
        form = "amount" if like != "factor" and is_money(one.edits.source) else ""
    elif one:
        like = f"more {one.permits} allowed" if one.permits else DECISIONS[one.kind]
    return Measure("decision", units_of(result.appraisal), of, "Decisions", like, form)


def decisions(result: Any) -> Parts:
    """Of a policy or a programme, as are `outcomes`."""
    table = units_of(result.appraisal).named(atlas.decisions_of(result))[["value", "lower", "upper"]]
    for name, rows in table.groupby("instrument", sort=False):
        own = rows.droplevel(0) * (measure := _decision(name, result)).factor
        if len(values := own["value"]) > 1:
            shown = largest(values[values != 0] if len(values) > 20 and values.any() else values, 20)
            caption = "The best value of each decision." + of_all(len(shown), len(values), "the largest")
            yield Plot(f"decisions: {name}", f"The policy: {name}", caption, bars(shown, measure.stated))
        own = worded(own.sort_values("value", key=abs, ascending=False, kind="stable"))
        if name in result._instruments:
            yield Table(f"Decisions: {name}", own.rename(columns={"value": measure.stated}))
        else:
            yield Table("Projects", (own["value"] > 0).to_frame("funded"))


def _constraints(table: pd.DataFrame, words: Mapping[str, Wording], levels: list[str]) -> pd.DataFrame:
    """Each row's `levels` in the unit of its outcome. A constraint of the user's own has none."""
    rows, own = table.reset_index(), [words[name] for name in table.index.get_level_values("constraint")]
    measures = [Measure("", one.units, one.submarket, form=one.form) for one in own]
    rows[levels] = rows[levels].replace([-np.inf, np.inf], np.nan).mul([m.factor for m in measures], axis=0)
    rows["where"] = [one.place(where) for one, where in zip(own, rows["where"], strict=True)]
    return worded(rows.assign(unit=[m.unit for m in measures]).set_index([*table.index.names, "unit"]))


def outcomes(result: Any) -> Parts:
    """Welfare and outlay are in the appraisal."""
    units, words = units_of(result.appraisal), result._words
    table = result.outcomes.query("outcome not in ('welfare', 'outlay')")
    yield Table("Outcomes", worded(stated(table.T, units).T), f"{POINTS} {OWN_HOMES}")
    table = result.constraints.sort_values("shadow_price", key=abs, ascending=False, kind="stable")
    prices = table["shadow_price"].items()
    table["shadow_price"] = [words[""].price(x, words[key[0]]) if abs(x) > 0 else "" for key, x in prices]
    caption = "A shadow price is what the policy's aim would gain if the constraint were looser."
    yield Table("Constraints", _constraints(table, words, ["lower", "upper", "baseline", "optimum"]), caption)
    if getattr(result, "scenarios", None) is not None:
        goal = Measure(result.objective_name, units, words[""].submarket, form=words[""].form)
        own = result.scenarios[["baseline", "optimum", "gain"]] * goal.factor
        table = result.scenarios.drop(columns=own.columns).map(cell).join(worded(own))
        yield Table("Scenarios", table, f"The aim in each: {goal.stated}.")


def who_moves(result: PolicyResult) -> Parts:
    return locations({"Baseline": result.baseline, "With the policy": result.optimum})


def policy_atlas(result: PolicyResult) -> Atlas:
    """The appraisal's, led by the decisions that concern a zone or a group of zones."""
    effects = appraisal_atlas(result.appraisal, POLICY_CASES, (result.baseline, result.optimum))
    chosen = atlas.decisions_of(result)["value"].groupby("instrument", sort=False)
    spread = ((name, *pair) for name, values in chosen for pair in atlas.spread(values, result.market))
    figures = {_decision(name, result, of): values for name, of, values in spread}
    own = layers_of(figures, POLICY_CASES[1])
    stills = {"map of decisions": own and [*own[:2], *effects.stills["map"][:1]], **effects.stills}
    opening = next((layer for layer in own if layer.values.any()), effects.opening)
    return replace(effects, layers=[*own, *effects.layers], opening=opening, stills=stills)


# A stress test, and a trade-off between two objectives


def stress_opening(test: StressTest) -> Iterator[str]:
    aim, words = Measure(test.policy.objective_name, test.policy.market.units).title, test.policy._words[""]
    least, most = (words(test.effects[end]["objective", ""]) for end in ("least", "most"))
    yield f"{aim} is the policy's aim. The policy changes it by {least} at the least, and {most} at the most."


def stress_test(test: StressTest) -> Parts:
    units, words, aim = test.policy.market.units, test.policy._words, f"{test.policy.objective_name}, the aim"
    table = _constraints(test.constraints, words, list(test.constraints.columns.drop("holds")))
    table.insert(0, holds := "holds, % of scenarios", 100 * table.pop("holds"))
    yield Table("Constraints", table.sort_values(holds, kind="stable"), RANGE)
    effects, parts = test.effects.rename({"objective": aim}, level="outcome"), []
    for where, rows in effects.groupby("where", sort=False):
        name = units.name("agent" if where in units.submarkets else "submarket", where)
        rows = rows.droplevel("where").rename(lambda outcome: outcome.removesuffix(" by agent"))
        parts.append(stated(rows.T, units, str(where), {aim: words[""].form}).T.assign(where=name))
    caption = f"From each scenario's own baseline. {RANGE} {POINTS}"
    yield Table("The policy's effect", pd.concat(parts).set_index("where", append=True), caption)
    clusters = effects.loc[["benefit by agent"]].head(16).droplevel(0).rename_axis("agent")
    gains = pd.concat([units.named(clusters), effects.loc[["gain"]].droplevel(0)]) * units.scale
    chart = ranges(gains[["least", "median", "most"]], Measure("gain", units).stated)
    yield Plot("ranges", "Winners and losers", "Over the scenarios that were solved.", chart)
    yield Table("Scenarios", test.scenarios.rename(columns={"all_hold": "constraints hold"}))


def trade_off_opening(curve: TradeOff) -> Iterator[str]:
    """From the best for the first aim to the best for the second."""
    for name, words, column in zip(curve.names, curve._words, ("first", "second"), strict=True):
        aim, (start, end) = Measure(name, curve.results[1].market.units), curve.table[column].iloc[[0, -1]]
        yield f"{aim.title} is {words(start)} at the first point, and {words.beside(end, start)} at the last."


def trade_off(curve: TradeOff) -> Parts:
    from rbsm_opt.report.tradeoff import points_of, trade_off_figure

    caption = "Each point is the best policy for the first aim at one level of the second."
    yield Plot("trade_off", "The trade-off", caption, trade_off_figure(curve))
    (first, second), units, table = curve._words, curve.results[1].market.units, points_of(curve)
    table = table if "outlay" in curve.names else table.join(stated(curve.table[["outlay"]].round(6), units))
    table["price"] = curve.table["price"].dropna().map(partial(first.price, of=second))
    done = {n: " ".join(what_is_done(r.decisions, r._instruments, units)) for n, r in curve.results.items()}
    notes = [done.get(n, "No policy was found." if n else "The baseline.") for n in table.index]
    yield Table("Points", table, "Price is what the first aim gains if the second is eased.", notes)


def programme_atlas(result: Any) -> Atlas:
    return appraisal_atlas(result.appraisal, POLICY_CASES)


POLICY = decisions, winners_and_losers, outcomes, appraisal
PAGES = {
    "PolicyResult": Page([*POLICY, who_moves, congestion], policy_atlas),
    "Programme": Page(POLICY, programme_atlas, lambda result: result.appraisal.market),
    "StressTest": Page([stress_test], None, lambda test: test.policy.market, opening=stress_opening),
    "TradeOff": Page([trade_off], None, lambda curve: curve.results[1].market, opening=trade_off_opening),
}
