"""What a policy's rents and gains assume about the level of rents, in words."""

import numpy as np

from rbsm_opt.land import LandResult
from rbsm_opt.land.data import LandData, RentLevel
from rbsm_opt.land.market import data_of
from rbsm_opt.land.result import state_of
from rbsm_opt.words import amount, listing

FREE_ENTRY = 'For rents that answer to a policy, set entry = "free" under [supply].'


def is_held(result: LandResult) -> bool:
    """Whether a rule sets the level of some rents, and not the market."""
    return bool(state_of(result).economy.rent_groups)


def assumption(result: LandResult) -> str:
    """What holds absolute rents in place."""
    data, economy = data_of(result), state_of(result).economy
    rules = [_rule(data, group.rule) for group in economy.rent_groups]
    if data.free_entry and economy.layout.builds.any():
        rules.append("builders build whatever pays")
    if len(reserves := np.unique(data.reserves[economy.layout.has_vacancies])):
        rent = f"a rent of {amount(reserves[0])}" if len(reserves) == 1 else "their reserve rents"
        rules.append(f"units stay empty at {rent}")
    return listing(list(dict.fromkeys(rules)))


def _rule(data: LandData, rule: RentLevel | None) -> str:
    if rule is None:
        return "the mean rent does not change"
    if rule.option is not None:
        zone, kind = data.zones[rule.option[0]], data.types[rule.option[1]]
        return f"the rent of '{kind}' in '{zone}' stays at {amount(rule.rent)}"
    whose = "" if rule.agent is None else f" in the submarket of '{data.agents[rule.agent]}'"
    level = "on the investors' supply curve" if rule.supply_curve else f"at {amount(rule.rent)}"
    return f"the mean rent{whose} stays {level}"
