"""Who gains and where rents rise: each scenario of a land model against the baseline."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.interface import data_of, reader_of, surplus_of
from rbsm_opt.scenarios.city import comparable, option_table, preferences

Tables = Mapping[str, pd.DataFrame]


def groupings(market: LandMarket) -> dict[str, list[str]]:
    """The tables of changes in rent, each with the columns that it goes by."""
    reader = reader_of(market)
    is_split = "submarket" in reader.tables["types"] and "submarket" not in reader.tables["zones"]
    groups = {name.replace("totals", "rent_changes", 1): by for name, by in reader.zone_groups().items()}
    return groups | {"rent_changes_by_zone": ["zone", "submarket"] if is_split else ["zone"]}


def standing(result: LandResult) -> dict[str, pd.DataFrame]:
    """What a comparison needs of a result. It is small enough to come back from a worker."""
    data = data_of(result)
    clusters = {"agent": data.agents, "count": data.counts, "surplus": surplus_of(result).to_numpy()}
    options = option_table(data, units=result.units.to_numpy(), rent=result.rents.to_numpy())
    tastes = preferences(result.market, result.relative_rents).rename("preferences").reset_index()
    tastes = tastes.assign(relative_rents=result.relative_rents, stable=result.stable)
    return {"clusters": pd.DataFrame(clusters), "options": options.reset_index(), "preferences": tastes}


def alike(baseline: Tables, scenario: Tables) -> bool:
    return comparable(*(one["preferences"].set_index("agent")["preferences"] for one in (baseline, scenario)))


def effects(market: LandMarket, baseline: Tables, scenario: Tables) -> dict[str, pd.DataFrame]:
    """The tables `benefits`, `rent_changes` and those of `groupings`."""
    clusters = scenario["clusters"]
    each = clusters["surplus"] - clusters["agent"].map(baseline["clusters"].set_index("agent")["surplus"])
    each *= 1.0 if alike(baseline, scenario) else np.nan
    total = (each * clusters["count"]).where(clusters["count"] > 0, 0.0)
    benefits = clusters[["agent", "count"]].assign(benefit=total, benefit_each=each)

    before = baseline["options"].rename(columns={"units": "baseline_units", "rent": "baseline_rent"})
    added = scenario["options"][["zone", "type"]]
    options = pd.concat([before[["zone", "type"]], added]).drop_duplicates()
    options = options.merge(before, how="left").merge(scenario["options"], how="left")
    options = options.fillna({"baseline_units": 0.0, "units": 0.0})
    options["rent_change"] = options["rent"] - options["baseline_rent"]
    if baseline["preferences"]["relative_rents"].all() != scenario["preferences"]["relative_rents"].all():
        options["rent_change"] = np.nan
    totals = {name: _by_group(market, options, by) for name, by in groupings(market).items()}
    return {"benefits": benefits, "rent_changes": options, **totals}


def _by_group(market: LandMarket, options: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Both rents are weighted by the baseline's units, so that a change in the mix is not one in rent."""
    reader, keys = reader_of(market), []
    for column in by:
        home = "zones" if column in reader.tables["zones"] else "types"
        group = reader.grouping(column, home)
        labels = pd.Series(group.cells, reader.inputs.labels(home))
        keys.append(
            options[group.key].map(labels).fillna(options[column] if column == "zone" else "").rename(column)
        )
    weights = options["baseline_units"].where(options["rent_change"].notna())
    rents = options[["baseline_rent", "rent", "rent_change"]].mul(weights, axis=0)
    sums = (
        rents.join(options[["baseline_units", "units"]])
        .assign(weight=weights)
        .groupby(keys, sort=False)
        .sum()
    )
    sums[rents.columns] = sums[rents.columns].div(sums["weight"], axis=0)
    return sums[list(options.columns[2:])].reset_index()
