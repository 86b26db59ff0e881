"""Maps from GeoJSON as people export it."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import shapely
from matplotlib.backends.backend_agg import FigureCanvasAgg
from pytest import approx

import rbsm_opt as rb
from rbsm_opt import report
from rbsm_opt.report.maps import MOST_POINTS, outlines
from rbsm_opt.tables.shapes import read_shapes
from tests.report.pages import collection, in_a_row, labelled_city, square


@pytest.fixture(scope="module")
def pair():
    return labelled_city(["a", "b"])


def test_shapes_match_zones_by_label_and_not_by_position(prototype):
    zones = list(prototype.rents.index[::-1])
    colours = report.figures(prototype, shapes=in_a_row(zones))["map"].axes[0].collections[0].get_array()
    rents = prototype.tables()["rents"].set_index("zone")
    means = [np.average(rents.loc[zone, "rent"], weights=rents.loc[zone, "units"]) for zone in zones]
    assert colours.tolist() == approx(means)


def test_a_hole_stays_empty_and_an_island_is_filled_however_they_are_wound(pair):
    polygons = [[square(0, 0, 9), square(1, 1, 2)], [square(10, 0, 2)[::-1]]]
    geometry = {"a": {"type": "MultiPolygon", "coordinates": polygons}, "b": [square(10, 5, 2)]}
    figure = report.figures(pair, shapes=collection(geometry, crs="EPSG:32719"))["map"]
    (canvas := FigureCanvasAgg(figure)).draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]

    def colour(*point):
        x, y = figure.axes[0].transData.transform(point).astype(int)
        return tuple(pixels[y, x])

    assert colour(2, 2) == (255, 255, 255, 255) != colour(7, 7)
    assert colour(7, 7) == colour(11, 1) != colour(10.2, 5.2)


@pytest.mark.parametrize(
    ("rings", "members", "ratio"),
    [
        ([square(10, 59.5)], {}, 0.5),  # at 60 degrees a degree of longitude is half as long
        ([square(10, 59.5)], {"crs": {"properties": {"name": "urn:ogc:def:crs:EPSG::4326"}}}, 0.5),
        ([square(10, 59.5)], {"crs": {"properties": {"name": "urn:ogc:def:crs:EPSG::32719"}}}, 1.0),
        *(([square(10, 59.5)], {"crs": {"properties": {"name": f"EPSG:{n}"}}}, 0.5) for n in (6668, 7844)),
        ([square(10, 59.5)], {"crs": {"properties": {"name": "EPSG:4087"}}}, 1.0),  # projected, like 4647
        ([square(10, 59.5)], {"crs": {"type": "EPSG", "properties": {"code": 32719}}}, 1.0),
        ([square(350_000, 6_300_000)], {}, 1.0),
        ([[[179.5, -0.5], [-179.5, -0.5], [-179.5, 0.5], [179.5, 0.5]]], {}, 1.0),
    ],
)
def test_a_map_is_true_to_shape(rings, members, ratio):
    outline = shapely.get_coordinates(
        outlines(read_shapes(collection({"a": rings}, **members), "a"), "a")["a"]
    )
    width, height = np.ptp(outline, axis=0)
    assert width / height == approx(ratio)


def test_north_is_up_where_the_files_axes_run_west_and_south():
    shapes = collection(
        {"a": [square(0, 3_700_000, 100)], "b": [square(500, 3_700_500, 100)]}, crs="EPSG:2048"
    )
    a, b = (area.centroid for area in outlines(read_shapes(shapes, "ab"), "ab").values())
    assert (b.x - a.x, b.y - a.y) == approx((-0.5, -0.5), rel=1e-3)


def test_fine_outlines_lose_their_detail_but_not_their_area_and_no_zone_vanishes():
    angles = np.linspace(0, 2 * np.pi, 60_000)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    shapes = collection({"large": [(1000 * circle).tolist()], "tiny": [(circle[::100] / 100 + 5).tolist()]})
    drawn = outlines(read_shapes(shapes, ["large", "tiny"]), ["large", "tiny"])
    assert shapely.get_num_coordinates(drawn["large"]) < MOST_POINTS
    assert drawn["large"].area == approx(np.pi * 1e6, rel=1e-3)
    assert drawn["tiny"].area > 0


def test_numbers_heights_other_encodings_and_geodataframes_are_read(tmp_path):
    shapes = collection(
        {7: [[[*point, 12.0] for point in square(0)]], 8.0: [square(1)], "渋": None}, key="Zone"
    )
    for encoding in ("utf-8-sig", "utf-16"):
        (tmp_path / "Zones.GeoJSON").write_text(json.dumps(shapes, ensure_ascii=False), encoding=encoding)
        assert list(read_shapes(tmp_path, ["7", "8"]).areas) == ["7", "8"]
    assert not read_shapes(SimpleNamespace(__geo_interface__=shapes), ["7", "8"]).warnings


def test_zones_and_shapes_without_a_partner_are_named():
    bare, stray = read_shapes(in_a_row(["north", "centr"]), ["north", "centre"]).warnings
    assert bare.endswith("no shape for 1 zone, which maps leave out: 'centre'.")
    assert stray.endswith("'centr'. Did you mean 'centre'?")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"type":\n oops', "cannot be read as a GeoJSON .* line 2"),
        (b'{"name": "\xd1u\xf1oa"}', "'utf-8' codec can't decode"),
        ([1, 2], "as a GeoJSON FeatureCollection"),
        ({"features": [None]}, "as a GeoJSON FeatureCollection"),
        ({"features": [{}]}, "no feature has the property 'zone'"),
        (collection({"a": [square(0)]}, key="TAZ"), "Rename 'TAZ' to 'zone'"),
        (collection({"x": [square(0)]}), "no shape is of a zone of the model, such as 'a'. They are of 'x'"),
        (collection({"a": {"type": "Point", "coordinates": [0, 0]}}), r"feature 1 \(zone 'a'\).* is Point"),
        (collection({"a": [square(0)], "b": square(0)}), r"feature 2 \(zone 'b'\): its coordinates"),
        (collection({"a": [square(float("nan"))]}), "its coordinates"),
        (collection({"a": [[[0, 0], [1, 1], [2, 2], [0, 0]]]}), "no feature has an area"),
    ],
)
def test_faulty_shapes_are_refused_with_the_place_and_the_cause(pair, tmp_path, content, message):
    path = tmp_path / "areas.json"
    path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    with pytest.raises(rb.InputError, match=f"areas.json.*{message}"):
        report.html(pair, shapes=path)


def test_maps_frame_the_models_zones_among_those_of_a_wider_region(pair):
    shapes = in_a_row(["a", "b", *(f"far{n}" for n in range(20))])
    with pytest.warns(UserWarning, match="shapes of no zone"):
        still, page = report.figures(pair, shapes=shapes)["map"], report.html(pair, shapes=shapes)
    assert np.ptp(still.axes[0].get_xlim()) / np.ptp(still.axes[0].get_ylim()) == approx(2.2, rel=0.01)
    assert "far0" in page.split('<section id="map">')[1]
    assert "far1" not in page.split('<section id="map">')[1]
