"""Against an independent solver's results."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rbsm_opt as rb
from rbsm_opt.cli import main
from tests.land.cities import FORMULATIONS

CASES = Path(__file__).parent / "cases"  # synthetic
KEYS = {
    "location": ["agent", "zone", "type"],
    "rents": ["zone", "type"],
    "vacancy": ["zone", "type"],
    "bid_levels": ["agent"],
    "shadow_prices": ["regulation", "zone"],
    "flows": ["link", "from", "to"],
}
RUNS = [
    (case, name) for case in ("small-city", "full-city", "region", "region-in-space") for name in FORMULATIONS
]
RUNS += [("region-with-budgets", name) for name in ("clearing", "reduced", "newton")]
RUNS += [("region-with-caps", name) for name in ("clearing", "reduced", "newton")]
RUNS += [("region-that-responds", name) for name in FORMULATIONS if name != "fixed-point"]
RUNS += [("region-with-roads", name) for name in ("auto", "entropy")]
RUNS += [("san-francisco", name) for name in ("auto", "reduced", "dual", "newton", "fixed-point")]


loaded = cache(rb.load)


def solved_tables(model, formulation, out):
    """Each case goes once through the command line and its files, with the report."""
    if formulation not in ("auto", "reduced"):
        return loaded(model).solve(formulation).tables()
    options = ["--no-report"] if formulation == "auto" else []
    assert main(["solve", str(model), "--formulation", formulation, "--out", str(out), *options]) == 0
    assert json.loads((out / "summary.json").read_text())["solver"].startswith("IPOPT")
    return {path.stem: pd.read_csv(path) for path in out.glob("*.csv")}


@pytest.mark.parametrize(("case", "formulation"), RUNS)
def test_results_match_the_reference(request, tmp_path, case, formulation):
    folder = CASES / case if (CASES / case).is_dir() else request.getfixturevalue("shared") / "cases" / case
    tables = solved_tables(folder / "model", formulation, tmp_path / "r")
    for name, keys in KEYS.items():
        if not (folder / "expected" / f"{name}.csv").exists():
            continue
        keys = keys + ["county"] * (name == "shadow_prices" and case.startswith("region"))
        expected, ours = (
            rows.fillna(dict.fromkeys(keys, "")).astype(dict.fromkeys(keys, str)).set_index(keys).sort_index()
            for rows in (pd.read_csv(folder / "expected" / f"{name}.csv"), tables[name])
        )
        if name == "location":  # the reference may leave out barred bids
            expected = expected.reindex(ours.index.union(expected.index), fill_value=0.0)
        assert ours.index.equals(expected.index)
        np.testing.assert_allclose(ours[expected.columns], expected, rtol=1e-6, atol=1e-7)


def test_the_papers_rule_fails_in_san_francisco(shared):
    with pytest.raises(rb.ConvergenceError, match="one binding regulation per zone fails"):
        loaded(shared / "cases/san-francisco/model").solve("fixed-point", one_per_zone=True)


def test_san_francisco_with_tight_limits_is_refused_with_a_remedy(shared):
    city = loaded(shared / "cases/san-francisco/model")
    limits = city.tables["regulations"]
    limits.loc[limits["regulation"] == "dwellings", "limit"] *= 0.7
    tight = city.replace(regulations=limits)
    with pytest.raises(
        rb.InfeasibleError, match=r"dwellings but 389,502 are needed.*'dwellings' in"
    ) as refusal:
        tight.solve()
    capacity = limits.pivot(index="zone", columns="regulation", values="limit")
    flats = city.attribute("acres")["flat"]
    most = np.minimum(capacity.pop("dwellings"), capacity.iloc[:, 0] / flats).sum()
    assert refusal.value.details.missing == pytest.approx(389_502 - most)
    mended = limits.merge(refusal.value.details.relaxation, how="left").fillna({"change": 0})
    mended["limit"] += mended.pop("change")
    assert city.replace(regulations=mended).check().margin > 0
