"""The tables of estimates, in which a value that the data do not fix has a reason and no number."""

from collections.abc import Callable, Collection

import numpy as np
import pandas as pd
from scipy.special import ndtri

from rbsm_opt.land.data import Array, Mask
from rbsm_opt.land.limits import describe_limit
from rbsm_opt.studies.calibrate.compliance import Compliance
from rbsm_opt.studies.calibrate.inference import Inference
from rbsm_opt.studies.calibrate.parameters import Parameters
from rbsm_opt.words import listing

Z95 = float(ndtri(0.975))
NUMBERS = ["estimate", "std_error", "low", "high", "uncorrected"]
KEYS = ["parameter", "term", "agent"]


def estimates_table(inference: Inference, asked: Collection[str], estimated: Collection[str]) -> pd.DataFrame:
    """Differences, tastes, cost terms, and the scales `asked` for, of which some could be `estimated`."""
    p = inference.estimation.parameters
    n_agents, n_terms = p.start.shape
    agents = np.arange(n_agents).repeat(n_terms)
    labels = {"term": p.terms * n_agents, "agent": p.data.agents[agents]}
    differences = _judged(inference, p.taste_differences).assign(parameter="difference", **labels)
    tastes = _judged(inference, p.tastes).assign(parameter="taste", **labels)

    _blank(tastes, ~inference.has_common[p.layout.submarket[agents]], "only differences")
    differences.loc[np.isin(agents, p.references), "status"] = "reference"
    for table in (differences, tastes):
        _blank(table, inference.estimation.evidence.households.sum(axis=(0, 1))[agents] == 0, "not observed")

    costs = _judged(inference, p.cost_coefficients).assign(parameter="cost", term=p.cost_names, agent="")
    scales = _judged(inference, p.scales).assign(parameter=["mu", "lambda"], term="", agent="")
    _blank(scales, ~scales["parameter"].isin(estimated), "not identified")
    tables = [differences, tastes, costs, scales[scales["parameter"].isin(asked)]]
    table = pd.concat([table for table in tables if len(table)] or [differences]).set_index(KEYS)
    return table if inference.corrected else table.drop(columns="uncorrected")


def regulations_table(inference: Inference, compliance: Compliance, closing: Mask) -> pd.DataFrame:
    """Observed use of each limit, and its shadow price: 0 with slack, and blank if not identified."""
    p = inference.estimation.parameters
    rules, estimated = p.data.regulations, _judged(inference, p.shadow_prices)
    prices, errors = np.where(closing, np.inf, 0.0), np.full(len(rules.limit), np.nan)
    prices[p.priced], errors[p.priced] = estimated["estimate"], estimated["std_error"]
    columns = {
        "limit": rules.limit,
        "used": compliance.used,
        "used_std_error": compliance.error,
        "status": np.select([compliance.broken, compliance.may_bind], ["broken", "tight"], "slack"),
        "shadow_price": prices,
        "std_error": errors,
    }
    return pd.DataFrame(columns, rules.index)


def _judged(inference: Inference, convert: Callable[[Array], tuple[Array, Array]]) -> pd.DataFrame:
    values, slopes = convert(inference.estimation.theta)
    values, errors = values.ravel(), inference.errors(slopes)
    columns = values, errors, values - Z95 * errors, values + Z95 * errors
    table = pd.DataFrame(
        dict(zip(NUMBERS, (*columns, convert(inference.uncorrected)[0].ravel()), strict=True))
    )
    table["status"] = "estimated"
    _blank(table, inference.drifts(slopes), "collinear")
    _blank(table, inference.runs_away(slopes), "separated")
    return table


def _blank(table: pd.DataFrame, rows: Mask, status: str) -> None:
    table.loc[rows, NUMBERS] = np.nan
    table.loc[rows, "status"] = status


def collinear_sets(inference: Inference, table: pd.DataFrame) -> list[str]:
    """A sentence for each set of terms that the data cannot tell apart."""
    p, sentences = inference.estimation.parameters, []
    names, whose = _names(p), np.full(p.size, -1)
    whose[p.differences] = np.arange(len(p.differences))[:, None]
    reported = p.mask(p.differences[:, 1:], p.costs)
    if "collinear" in set(table["status"][table.index.get_level_values("parameter") == "taste"]):
        reported[p.common[:, 1:]] = True
    owners: dict[tuple[str, ...], list[str]] = {}
    for direction in (np.abs(inference.directions) > 1e-5).T:
        if (direction & reported).any():
            in_differences = direction & (whose >= 0)
            members = in_differences if in_differences.any() else direction
            terms = tuple(dict.fromkeys(names[p.order[members[p.order]]][::-1]))
            owners.setdefault(terms, []).extend(p.data.agents[np.unique(whose[in_differences])])
    for terms, agents in owners.items():
        clusters = [f"'{agent}'" for agent in dict.fromkeys(agents)]
        others = listing(terms[1:])
        cause = f"cannot be told apart from {others}" if others else "has no effect on what is observed"
        sentences.append(f"{terms[0]} {cause}{f', for {listing(clusters, 3)}' if clusters else ''}")
    return sentences


def _names(p: Parameters) -> Array:
    names = np.full(p.size, "a constant", object)
    names[p.differences[:, 1:]] = [f"'{term}'" for term in p.terms]
    names[p.common[:, 1:]] = [f"the common taste for '{term}'" for term in p.terms]
    names[p.costs] = [f"the cost of '{term}'" for term in p.cost_names]
    names[p.prices] = [f"the shadow price of {describe_limit(p.data, k)}" for k in p.priced]
    names[[p.mu, p.lambda_]] = "mu", "lambda"
    return names
