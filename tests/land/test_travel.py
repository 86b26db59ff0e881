"""Every form of the table `travel` gives the same matrix, and the straight line is the one on the ground."""

import json
import pickle
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from pyproj import Geod
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.land import travel
from tests.land.cities import table

ZONES = ["7", "3", "12"]
MINUTES = np.array([[2, 10, 25.5], [14, 3, np.nan], [30, 8, 4]])
SQUARE = pd.DataFrame(MINUTES, ZONES, ZONES)
PARKS = np.array([1.0, 5.0, 2.0])
GREEN = {"of": "parks", "over": "zones", "as": "total", "across": "minutes", "decay": 0.1}
SKIMS = Path(__file__).parents[3] / "shared/data/bay-area/downtown/skims.omx"

pytestmark = pytest.mark.filterwarnings("error::rbsm_opt.tables.InputWarning")


def city(travel=SQUARE, across="minutes", **columns):
    return rb.LandMarket(
        agents=table("agent,count; all,10"),
        zones=pd.DataFrame({"zone": ZONES, "parks": PARKS, **columns}),
        types=table("type; house"),
        attributes={"green": GREEN | {"across": across}},
        travel=travel,
    )


def assert_reach(market, minutes=MINUTES, rel=1e-12):
    expected = np.nan_to_num(np.exp(-0.1 * minutes)) @ PARKS
    assert list(market.attribute("green")["house"][ZONES]) == approx(expected, rel=rel)


@pytest.fixture
def folder(tmp_path):
    city().save(tmp_path / "model")
    (tmp_path / "model" / "travel.csv").unlink()
    return tmp_path / "model"


def write_omx(path, matrices, **mappings):
    with h5py.File(path, "w") as file:
        for name, values in matrices.items():
            file[f"data/{name}"] = values
        for name, labels in mappings.items():
            file[f"lookup/{name}"] = labels


@pytest.mark.parametrize(
    "given",
    [
        MINUTES,
        SQUARE.iloc[::-1, [1, 2, 0]],
        SQUARE.rename(index=int, columns=float),
        SQUARE.T.rename_axis(index="to", columns="from"),
        SQUARE.rename_axis("from").reset_index(),
        {"km": 0 * MINUTES + 1, "minutes": SQUARE.fillna(np.inf)},
        SQUARE.stack().rename_axis(["from", "to"]).rename("minutes"),
        SQUARE.fillna(np.inf)
        .stack()
        .rename_axis(["from", "to"])
        .reset_index(name="Minutes")
        .assign(by="bus"),
    ],
)
def test_every_form_in_python_gives_the_same_reach(given):
    assert_reach(city(given))


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"{corner},3,7,12\n7,10,2,25.5\n3,3,14,\n12,8,30,4\n"
            for corner in ("", "from", "zone", "minutes")
        ),
        "from;X7;X3;X12\n7;2;10;25,5\n3;14;3;\n12;30;8;4\n",
        "to,7,3,12\n7,2,14,30\n3,10,3,8\n12,25.5,,4\n",
    ],
)
def test_a_square_file(folder, text):
    (folder / "travel.csv").write_text(text)
    assert_reach(rb.load(folder))


def test_zones_of_the_matrix_alone_are_left_out_and_those_of_the_model_alone_are_refused(folder):
    wider = SQUARE.reindex(index=[*ZONES, "99"], columns=["99", *ZONES], fill_value=1.0)
    wider.to_csv(folder / "travel.csv")
    long = wider.stack().rename_axis(["from", "to"]).reset_index(name="minutes")
    for read in lambda: city(wider), lambda: city(long), lambda: rb.load(folder):
        assert_reach(read())
    for narrow in SQUARE.iloc[:2], SQUARE.iloc[:, :2], long[(long["from"] != "12") & (long["to"] != "12")]:
        with pytest.raises(rb.InputError, match=r"1 zone of the model: '12'. Add the trips(?!.*none to)"):
            city(narrow)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (MINUTES[:2], "shape is"),
        (-MINUTES, "from '7' to '7' is -2"),
        (SQUARE.iloc[[0, 0, 1, 2]], "'7' stands twice"),
        (table("origin,destination,minutes; 7,3,1"), "no column 'from'"),
        (table("from,to,minutes; 7,3,1; 12,3,far"), "'far' is not a number"),
        (table("from,to,minutes; 7,3,1; 7,3,2"), "already on"),
        ({"km": MINUTES}, "no column 'minutes'"),
    ],
)
def test_bad_travel_is_refused(given, message):
    with pytest.raises(rb.InputError, match=message):
        city(given)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.where(np.diag([1, 0, 0]), np.nan, MINUTES), "no trip within '7'"),
        (np.where([[1], [1], [0]], MINUTES, np.nan), "no trip from '12'"),
        (np.where(np.tri(3), MINUTES, np.nan), "most trips one way only"),
        (np.nan_to_num(MINUTES), "is 0 from '3' to '12'"),
        (np.nan_to_num(MINUTES, nan=9999), "is 9999 from '3' to '12'"),
        (table("from,to,minutes; 7,7,1; 3,3,1; 12,12,1; 3,21,5"), "row 3: no zone '21'"),
    ],
)
def test_travel_that_would_misstate_a_zones_access_is_refused(given, message):
    with pytest.raises(rb.InputError, match=message):
        city(given)


def test_x_and_y_in_degrees_are_not_taken_for_distances():
    with pytest.raises(rb.InputError, match="look like degrees"):
        city(None, "distance", x=EAST, y=NORTH)


def test_an_omx_file_obeys_missing_while_it_is_open_elsewhere(folder):
    write_omx(folder / "travel.omx", {"minutes": np.nan_to_num(2 * MINUTES).astype("i2")}, taz=[7, 3, 12])
    with h5py.File(folder / "travel.omx", "a") as file:
        file["data/minutes"].attrs["NA"] = np.nan  # which no integer is
    with pytest.raises(rb.InputError, match="is 0 from '3' to '12'"):
        rb.load(folder)
    (folder / "model.toml").write_text((folder / "model.toml").read_text() + "[files]\nmissing = [0]")
    with h5py.File(folder / "travel.omx"):
        assert_reach(rb.load(folder), 2 * MINUTES)


@pytest.mark.parametrize("largest", [0, 100])
def test_travel_survives_replace_and_save_without_being_read_again(tmp_path, monkeypatch, largest):
    monkeypatch.setattr(travel, "LARGEST_CSV", largest)
    market = city()
    assert market.replace(mu=2)._reader.travel.pairs is market._reader.travel.pairs
    copy = market.tables["travel"]
    copy.loc[0, "minutes"] = 99
    assert_reach(market.replace(**market.tables))
    market.replace(zones=market.tables["zones"][::-1]).save(tmp_path)
    assert_reach(rb.load(tmp_path))


def test_an_omx_file_is_read_by_its_mapping_and_only_as_far_as_it_is_used(folder):
    order = [2, 0, 1]
    stored = np.nan_to_num(MINUTES, nan=-1)[np.ix_(order, order)].astype("f4")
    matrices = {"minutes": stored, "slow": 2 * np.ones((3, 3)), "wrong": -np.ones((3, 3))}
    write_omx(folder / "travel.omx", matrices, taz=[12, 7, 3], district=[1, 1, 2])
    with h5py.File(folder / "travel.omx", "a") as file:
        file["data/minutes"].attrs["NA"] = -1
    market = rb.load(folder)
    assert_reach(market)
    assert list(market.tables["travel"]) == ["from", "to", "minutes"]
    assert_reach(market.replace(attributes={"green": GREEN | {"across": "slow"}}), np.full((3, 3), 2))
    (folder / "travel.omx").unlink()
    assert_reach(pickle.loads(pickle.dumps(market)).replace(mu=2))
    with pytest.raises(rb.InputError, match="changed or gone"):
        market.travel_matrix("slow")


def test_rival_mappings_need_a_choice(folder):
    write_omx(folder / "skims.omx", {"AM": MINUTES}, old=[3, 7, 12], new=np.array(ZONES, "S"))
    settings = (folder / "model.toml").read_text()
    settings += '[files.travel]\nfile = "skims.omx"\ncolumns = { minutes = "AM" }\n'
    (folder / "model.toml").write_text(settings)
    with pytest.raises(rb.InputError, match="fit the model alike"):
        rb.load(folder)
    (folder / "model.toml").write_text(settings + 'mapping = "new"\n')
    assert_reach(rb.load(folder))


def test_a_broken_omx_file_and_a_missing_extra_are_explained(folder, monkeypatch):
    (folder / "travel.omx").write_text("from,to")
    with pytest.raises(rb.InputError, match="cannot be read as OMX"):
        rb.load(folder)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(rb.InputError, match="extra 'omx'"):
        rb.load(folder)


@pytest.mark.skipif(not SKIMS.exists(), reason="the Bay Area's skims are not here")
def test_real_skims_without_a_mapping_count_from_one():
    market = city(SKIMS, "SOV_TIME__AM")
    with h5py.File(SKIMS) as file:
        assert_reach(market, file["data/SOV_TIME__AM"][()][np.ix_([6, 2, 11], [6, 2, 11])])


EAST, NORTH = np.array([-122.4, -122.1, -121.9]), np.array([37.8, 37.4, 38.1])
GEODESIC = Geod(ellps="WGS84").inv(EAST.repeat(3), NORTH.repeat(3), np.tile(EAST, 3), np.tile(NORTH, 3))[2]


def test_the_straight_line_from_degrees_is_the_geodesic():
    market = city(None, "distance", lon=EAST, lat=NORTH)
    assert market.travel_matrix("distance").to_numpy().ravel() == approx(GEODESIC / 1000, rel=1e-6)


def test_the_straight_line_from_shapes_survives_replace_save_and_pickling(folder, tmp_path):
    square = 0.001 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])
    features = [
        {
            "properties": {"zone": zone},
            "geometry": {"type": "Polygon", "coordinates": [(square + at).tolist()]},
        }
        for zone, *at in zip(ZONES, EAST, NORTH, strict=True)
    ]
    (folder / "zones.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    SQUARE.to_csv(folder / "travel.csv")
    market = rb.load(folder).replace(mu=2).replace(attributes={"green": GREEN | {"across": "distance"}})
    (folder / "zones.geojson").unlink()
    pickle.loads(pickle.dumps(market)).replace(travel=None).save(tmp_path / "saved")
    assert_reach(rb.load(tmp_path / "saved"), GEODESIC.reshape(3, 3) / 1000, rel=1e-6)
