"""The figures of each zone, which the map shows too, as a GIS reads them."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from pytest import approx

import rbsm_opt as rb
from rbsm_opt import report
from rbsm_opt.cli import main
from rbsm_opt.report import maps
from tests.land.test_region import WITH_FIRMS
from tests.land.test_region import region as three_zones
from tests.report.pages import LABELS, Page, collection, in_a_row, labelled_city, square
from tests.report.test_writing import rbsm  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def town():
    """Three zones in two counties, with households and shops."""
    money = {"symbol": "$", "scale": 1000}
    return three_zones(**WITH_FIRMS).replace(groups=["county"], money=money).solve("newton")


SHAPES = in_a_row(["centre", "north", "south"])


def zones(result, **options):
    features = report.geojson(result, **options)["features"]
    return pd.DataFrame([feature["properties"] for feature in features]).set_index("zone")


def same(column, expected):
    return column.astype(float).to_numpy() == approx(
        expected.reindex(column.index).to_numpy(), nan_ok=True, abs=1e-6
    )


def test_an_equilibriums_figures_are_those_of_its_tables(solved):
    region, found, totals = solved, zones(solved), solved.totals("submarket", "zone")
    people = region.location.groupby(["zone", "agent"]).sum().unstack()
    for submarket in ("homes", "work"):
        own = totals.loc[submarket].reindex(found.index).fillna({"agents": 0, "units": 0, "new_units": 0})
        for name, column in {
            "rent": "rent",
            "agents": "agents",
            "units": "units",
            "built": "new_units",
        }.items():
            assert same(found[f"{name}_{submarket}"], own[column])
        assert same(found[f"vacancy_{submarket}"], 100 * own["vacant"] / own["units"])
    assert same(found["count_low"], people["low"])
    assert same(found["share_shops"], 100 * people["shops"] / (people["shops"] + people["offices"]))
    assert same(found["attribute_jobs_nearby"], region.attributes["jobs_nearby"])
    assert same(found["shadow_price_zoning"], region.shadow_price("zoning"))
    belt = found.set_index("county")["shadow_price_green_belt by county"].dropna()
    assert belt.to_dict() == {"west": region.shadow_price("green_belt", "west")}


def test_a_policy_has_its_decisions_both_cases_and_their_difference(town):
    policy = {
        "maximize": "welfare",
        "subsidy": [{"name": "voucher", "agent": "poor", "by": "county", "bounds": [0.1, 0.5]}],
        "construction_subsidy": [
            {
                "name": "grant",
                "zone": ["centre", "south"],
                "type": "flat",
                "by": ["zone", "type"],
                "bounds": [1, 2],
            }
        ],
    }
    best = rb.optimize(town.market, policy, starts=1, formulation="reduced")
    found = zones(best, shapes=SHAPES)
    assert same(found["decision_voucher by county"], found["county"].map(best.decision("voucher")))
    assert same(found["decision_grant, flat"], best.decision("grant").xs("flat", level="type"))
    before, after = (
        one.totals("submarket", "zone").loc["homes", "rent"] for one in (best.baseline, best.optimum)
    )
    assert same(found["baseline_rent_homes"], before)
    assert same(found["rent_homes"], after)
    assert same(found["change_rent_homes"], after - before)
    benefit = (found["change_benefit_homes"] * found["baseline_agents_homes"]).sum()
    assert benefit == approx(best.optimum.benefit(best.baseline)[["poor", "rich"]].sum())
    page = Page(report.html(best, shapes=SHAPES))
    assert page.texts["h3"] == ["Subsidy: voucher by county · With the policy"]
    grant = best.market.units.flow(best.decision("grant").max())
    assert page.texts["p"][1].startswith(f"'grant' pays {grant} for each new unit in each of 2 cases")
    assert set(best.appraisal.story) <= set(page.texts["p"][:15])
    assert page.texts["b"][:2] == ["land market of 3 zones, made in Python", "voucher, grant"]
    assert f"{1000 * best.decision('voucher').max():.3g}" in page.texts["td"]


def test_forecasts_their_appraisal_and_their_backcast_have_columns_for_each_year(prototype, path, models):
    tighter = prototype.market.with_limit("land", "centre", 14)
    other = rb.forecast(tighter, models / "prototype/scenarios/growth.toml", formulation="newton")
    units, found = path.units.sum(axis=1), zones(path)
    assert same(found["units_2030"], units[2030])
    assert same(found["change_units_2040"], units[2040] - units[2025])
    assert same(
        zones(rb.appraise(path, other))["change_units_2040"], other.units.sum(axis=1)[2040] - units[2040]
    )

    seen = {year: other.location[year].reset_index() for year in (2020, 2040) if year in other.periods}
    score = rb.backcast(path, seen)
    errors = (path.location[2040] - other.location[2040]).groupby(["agent", "zone"]).sum()
    found = zones(score, shapes=models / "prototype")
    assert same(found["error_poor_2040"], errors["poor"])
    assert same(found["error_2040"], errors.groupby("zone").sum())


def test_a_sweep_has_columns_for_each_scenario(town):
    plan = {"vary": [{"table": "agents", "column": "count", "times": [1.01, 1.02]}]}
    with ThreadPoolExecutor(1) as executor:
        swept = rb.sweep(town.market, plan, executor=executor, formulation="newton")
    agents = town.market.tables["agents"]
    grown = town.market.replace(agents=agents.assign(count=1.02 * agents["count"])).solve("newton")
    assert same(zones(swept, shapes=SHAPES)["change_rent_work_2"], (grown.rents - town.rents)["flat"])
    shown = "Change from the baseline · Scenario 2: agents.count = 1.02</h3>"
    assert shown in report.html(swept, shapes=SHAPES)


def test_an_appraisal_counts_a_new_zone_from_nothing(prototype):
    before, after = labelled_city(["a", "b"]), labelled_city(["a", "b"]).market
    after = after.replace(zones=pd.DataFrame({"zone": ["a", "b", "new"], "access": [0, 0.25, 1]})).solve(
        "newton"
    )
    with pytest.warns(UserWarning, match="shape of no zone"):
        found = zones(rb.appraise(before, after), shapes=in_a_row(["a", "b", "new"]))
    assert found.loc["new", "change_agents"] == approx(after.units.loc["new", "flat"])
    assert np.isnan(found.loc["new", "change_rent"])


def test_gdal_reads_every_zone_and_label_in_longitude_and_latitude(tmp_path):
    labels = [*LABELS, "low", "LOW"]
    result = labelled_city(labels)
    rings = {zone: [square(500_000 + 1000 * n, 0, 1000)[::-1]] for n, zone in enumerate(labels[:-1])}
    with pytest.warns(UserWarning, match="no shape for 1 zone"):
        report.save(result, tmp_path / "r", shapes=collection(rings, crs="EPSG:32610"), geojson=True)
    meta, _, geometries, columns = pyogrio.raw.read(tmp_path / "r/results.geojson")
    fields, areas = dict(zip(meta["fields"], columns, strict=True)), shapely.from_wkb(geometries)
    assert (meta["crs"], list(fields["zone"]), areas[-1]) == ("EPSG:4326", labels, None)
    assert fields["count_LOW_"] == approx(result.location["LOW"].to_numpy())
    assert areas[0].bounds == approx(
        (-123, 0, -123 + 1 / 111.275, 1 / 110.53), abs=1e-5
    )  # UTM zone 10's origin
    assert shapely.is_ccw(shapely.get_parts(areas[0])[0].exterior)


def test_a_zone_is_cut_at_the_180th_meridian_and_unplaced_shapes_keep_their_coordinates():
    result = labelled_city(["a"])
    ring = [[179, 0], [-179, 0], [-179, 1], [179, 1]]
    (feature,) = report.geojson(result, shapes=collection({"a": [ring]}))["features"]
    parts = shapely.get_parts(shapely.geometry.shape(feature["geometry"]))
    assert sorted(part.bounds for part in parts) == [(-180, 0, -179, 1), (179, 0, 180, 1)]
    with pytest.warns(UserWarning, match="keeps their coordinates"):
        (feature,) = report.geojson(result, shapes=collection({"a": [square(5000, 7000)]}))["features"]
    assert shapely.geometry.shape(feature["geometry"]).bounds == (5000, 7000, 5001, 7001)


def test_the_command_writes_it_or_says_before_the_work_why_it_cannot(rbsm, prototype, tmp_path):  # noqa: F811
    assert rbsm("solve m --out r --geojson --no-report --formulation newton")[0] == 0
    written = json.loads((tmp_path / "r/results.geojson").read_text(encoding="utf-8"))
    assert [one["properties"]["units"] for one in written["features"]] == approx(
        prototype.units.sum(axis=1).tolist()
    )
    refusal = "--geojson applies only with --out. Add --out, or leave --geojson out.\n"
    assert rbsm("solve m --geojson") == (2, refusal)
    (tmp_path / "m/zones.geojson").unlink()
    status, errors = rbsm("solve m --out r2 --geojson")
    assert (status, "needs the zones' shapes" in errors, (tmp_path / "r2").exists()) == (2, True, False)


def test_a_result_without_zones_is_refused(models):
    with pytest.raises(rb.InputError, match="this AssignmentResult has none"):
        report.geojson(rb.load(models / "sea-view").solve())


def test_a_map_with_too_many_figures_keeps_the_ends_and_admits_it(path, monkeypatch):
    monkeypatch.setattr(maps, "MOST_VALUES", 5 * 20)
    page = Page(report.html(path))
    data = json.loads(page.texts["script"][0])
    assert data["period"] == ["2025", "2040"]
    assert len(data["layers"]) == 20
    assert page.texts["h3"] == ["Homes · Change since 2025 · 2040"]
    assert any("Shown: 20 of " in text for text in page.texts["p"])


def test_a_model_without_zones_is_not_told_to_add_shapes(models, tmp_path, capsys):
    assert main(["solve", str(models / "sea-view"), "--geojson", "--out", str(tmp_path)]) == 2
    assert "assignment models have no zones" in capsys.readouterr().err
