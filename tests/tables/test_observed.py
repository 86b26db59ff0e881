"""Calibration's observed tables are read as a model's are."""

import pytest

import rbsm_opt as rb
from tests.tables.town import heard, load


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    market = load(tmp_path_factory.mktemp("town"), {"options": None})[0]
    tables = market.solve("newton").tables()
    return market, tables["location"], tables["rents"][["zone", "type", "rent"]]


def test_a_column_for_each_cluster_or_type_gives_the_same_estimates(seen, tmp_path):
    market, location, rents = seen
    expected = rb.calibrate(market, {"location": location, "rents": rents}).tastes
    by_cluster = location.pivot(index=["zone", "type"], columns="agent", values="count")
    by_type = rents.pivot(index="zone", columns="type", values="rent")
    assert rb.calibrate(market, {"location": by_cluster, "rents": by_type}).tastes.equals(expected)

    (tmp_path / "seen").mkdir()
    agency = by_cluster.set_axis(["HHQ3", "HHQ1", "HHQ2"], axis=1).rename_axis(["TAZ", "type"])
    agency.assign(COUNTY=1, TOTHH=agency.sum(axis=1)).to_csv(tmp_path / "seen/taz.csv")
    by_type.assign(name="x").to_csv(tmp_path / "seen/rents.csv.gz")
    toml = '[files.location]\nfile = "taz.csv"\ncolumns = {zone="TAZ", low="HHQ1", mid="HHQ2", high="HHQ3"}'
    model = load(tmp_path / "m", {"options": None}, toml)[0]
    found, said = heard(lambda: rb.calibrate(model, tmp_path / "seen"))
    assert (found.tastes.equals(expected), said) == (True, "")


def test_a_misspelt_cluster_in_a_matrix_is_refused(seen):
    market, location, _ = seen
    wide = location.pivot(index=["zone", "type"], columns="agent", values="count")
    with pytest.raises(rb.InputError, match="'rich' is not read, and the agent 'high' has none"):
        rb.calibrate(market, wide.rename(columns={"high": "rich"}))


@pytest.mark.parametrize("name", ["rents_2020.csv", "observed rents.csv"])
def test_a_file_that_is_nearly_named_is_refused(seen, tmp_path, name):
    market, location, rents = seen
    location.to_csv(tmp_path / "location.csv")
    rents.to_csv(tmp_path / name)
    with pytest.raises(rb.InputError, match=f"^{name}: "):
        rb.calibrate(market, tmp_path)


def test_a_column_that_seems_meant_to_count_is_refused(seen):
    market, location, rents = seen
    with pytest.raises(
        rb.InputError, match="'Dwellings' is not read, but may be meant as the column 'units'"
    ):
        rb.calibrate(market, {"location": location, "rents": rents.assign(Dwellings=600)})
