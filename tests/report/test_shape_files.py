"""Shapes in the formats and projections that planners keep, and distances from them."""

import json
import sys
from types import SimpleNamespace
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import pytest
import shapely
from pyproj import Geod, Transformer
from pytest import approx
from shapely import Point, box

from rbsm_opt import InputError
from rbsm_opt.tables.shapes import centroids, read_shapes
from tests.report.pages import collection, in_a_row, square, write_layer

PAIR = {"a": box(550_000, 4_180_000, 551_000, 4_181_000), "b": box(551_000, 4_180_000, 553_000, 4_181_000)}
BAY = {"a": (-122.42, 37.77), "b": (-121.89, 37.34), "c": (-122.71, 38.44)}


def sizes(source, zones="ab"):
    return {zone: area.area for zone, area in read_shapes(source, list(zones)).areas.items()}


def settings(folder, *lines):
    (folder / "model.toml").write_text("\n".join(['format = 1\nkind = "land"\n[files.shapes]', *lines]))
    return folder


@pytest.mark.parametrize(
    ("crs", "suffix", "towns"),
    [
        ("EPSG:4326", "geojson", BAY),
        ("EPSG:4269", "shp", BAY),
        ("EPSG:26910", "shp", BAY),
        ("EPSG:2227", "shp", BAY),  # feet
        ("EPSG:3857", "gpkg", BAY),  # Web Mercator
        ("EPSG:3857", "geojson", BAY),
        ("ESRI:102003", "gpkg", BAY),
        ("EPSG:6677", "gpkg", {"a": (139.7, 35.7), "b": (140.1, 35.6)}),  # the first axis runs north
        ("EPSG:2048", "gpkg", {"a": (18.4, -33.9), "b": (18.9, -33.7)}),  # the axes run west and south
        ("EPSG:4807", "gpkg", {"a": (2.35, 48.85), "b": (2.9, 48.5)}),  # grads from Paris
        ("EPSG:4326", "gpkg", {"a": (179.8, -16.8), "b": (-179.9, -16.5)}),
    ],
)
def test_centroids_are_as_far_apart_as_on_the_ground_in_any_projection(tmp_path, crs, suffix, towns):
    move = Transformer.from_crs("OGC:CRS84", crs, always_xy=True).transform
    areas = {zone: Point(place).buffer(0.01) for zone, place in towns.items()}
    areas = {zone: shapely.transform(area, move, interleaved=False) for zone, area in areas.items()}
    found = centroids(read_shapes(write_layer(tmp_path / f"z.{suffix}", areas, crs=crs), towns), towns)
    for zone in list(towns)[1:]:
        bearing, _, metres = Geod(ellps="WGS84").inv(*towns["a"], *towns[zone])
        east, north = found.loc[zone] - found.loc["a"]
        assert np.hypot(east, north) == approx(metres / 1000, rel=1e-4)
        assert np.degrees(np.arctan2(east, north)) == approx(bearing, abs=0.5)


def test_a_centroid_weighs_a_zones_parts_and_holes_on_a_local_grid():
    grid = 'LOCAL_CS["site",UNIT["foot",0.3048],AXIS["x",EAST],AXIS["y",NORTH]]'
    parts = [[square(0, 0, 3000), square(1000, 1000, 1000)], [square(10_000, 1000, 1000)]]
    shapes = collection({"a": {"type": "MultiPolygon", "coordinates": parts}, "b": [square(0, 3000, 1000)]})
    found = centroids(read_shapes(SimpleNamespace(__geo_interface__=shapes, crs=grid), "ab"), ["b", "a"])
    assert (found.loc["a"] - found.loc["b"]).tolist() == approx([2 * 0.3048, -2 * 0.3048])


def test_distances_are_refused_without_a_shape_or_a_unit(tmp_path):
    write_layer(tmp_path / "zones.shp", PAIR)
    with pytest.raises(InputError, match="no shape for 'c'"):
        centroids(read_shapes(tmp_path, "abc"), "abc")
    known = centroids(read_shapes(tmp_path, "ab"), "ab")
    (tmp_path / "zones.prj").unlink()
    for source in tmp_path, collection({"a": [square(5e5)], "b": [square(6e5)]}):
        with pytest.raises(InputError, match="need its coordinate system"):
            centroids(read_shapes(source, "ab"), "ab")
    assert centroids(read_shapes(settings(tmp_path, 'crs = "EPSG:26910"'), "ab"), "ab").equals(known)


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("suffix", ["shp", "gpkg"])
def test_small_coordinates_of_no_system_are_drawn_with_a_warning_and_never_measured(tmp_path, suffix):
    shapes = read_shapes(write_layer(tmp_path / f"z.{suffix}", {"a": box(0, 0, 9, 9)}, crs=None), "a")
    assert "names no known coordinate system" in shapes.warnings[0]
    assert shapes.crs is None


def test_a_shapefile_is_read_in_capitals_and_from_an_archive(tmp_path):
    (loose := tmp_path / "loose").mkdir()
    write_layer(loose / "zones.shp", PAIR)
    with ZipFile(tmp_path / "zones.zip", "w") as archive:
        archive.writestr("__MACOSX/gis/._taz.shp", "")
        for path in list(loose.iterdir()):
            archive.write(path, f"gis/taz{path.suffix}")
            path.rename(loose / path.name.upper())
    assert sizes(loose) == sizes(tmp_path) == {"a": 1e6, "b": 2e6}
    assert read_shapes(loose, "ab").files == read_shapes(tmp_path, "ab").files


@pytest.mark.parametrize(
    ("label", "encoding", "lines"),
    [("Ñuñoa", "UTF-8", []), ("Ñuñoa", "ISO-8859-1", []), ("渋谷", "CP932", ['encoding = "cp932"'])],
)
def test_a_shapefiles_labels_are_read_without_its_code_page(tmp_path, label, encoding, lines):
    write_layer(tmp_path / "zones.shp", {label: PAIR["a"]}, encoding=encoding)
    (tmp_path / "zones.cpg").unlink()
    assert sizes(settings(tmp_path, *lines), [label]) == {label: 1e6}


def test_a_geopackages_layer_is_taken_only_where_the_choice_is_clear(tmp_path):
    path = write_layer(tmp_path / "zones.gpkg", {"a": Point(0, 0)}, layer="stations")
    write_layer(path, PAIR, layer="taz")
    assert sizes(tmp_path) == {"a": 1e6, "b": 2e6}
    write_layer(path, {"a": PAIR["b"]}, layer="older")
    with pytest.raises(InputError, match=r"layers 'older' and 'taz'|layers 'taz' and 'older'"):
        sizes(tmp_path)
    assert sizes(settings(tmp_path, 'layer = "older"')) == {"a": 2e6}
    with pytest.raises(InputError, match="Did you mean 'older'"):
        sizes(settings(tmp_path, 'layer = "olde"'))


def test_a_geopackages_primary_key_may_hold_the_zones(tmp_path):
    write_layer(tmp_path / "zones.gpkg", {7: PAIR["a"], 3: PAIR["b"]}, layer_options={"FID": "zone"})
    assert sizes(tmp_path, "37") == {"7": 1e6, "3": 2e6}


def test_another_column_is_taken_only_when_it_is_named(tmp_path):
    write_layer(tmp_path / "zones.shp", {2.0: PAIR["a"], 1.0: PAIR["b"]}, key="TAZ1454")
    with pytest.raises(InputError, match=r'set zone = "TAZ1454" under \[files.shapes\]'):
        sizes(tmp_path, "12")
    assert sizes(settings(tmp_path, 'zone = "taz1454"'), "12") == {"2": 1e6, "1": 2e6}
    assert sizes({"file": tmp_path / "zones.shp", "zone": "TAZ1454"}, "12") == {"2": 1e6, "1": 2e6}
    with pytest.raises(InputError, match="Did you mean 'zone'"):
        sizes({"file": tmp_path / "zones.shp", "zones": "TAZ1454"}, "12")
    with pytest.raises(InputError, match=r"absent\.shp: no such file"):
        sizes({"file": "absent.shp"}, "12")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("zones.dbf", None, r"needs its \.dbf"),
        ("zones.shx", None, r"needs its \.shx"),
        ("zones.shx", b"short", "zones.shp: cannot be read"),
        ("zones.shp", b"{}", "this is not a shapefile"),
        ("zones.gpkg", b"{}", "this is not a GeoPackage"),
        ("zones.gpkg", b"SQLite format 3\0", "zones.gpkg: cannot be read"),
        (
            "model.toml",
            b'format = 1\nkind = "land"\n[files.shapes]\nzones = "x"',
            "files.shapes.*Did you mean 'zone'",
        ),
        ("model.toml", b'format = 1\nkind = "land"\n[files.shapes]\ncrs = "EPSG:1"', "is called 'EPSG:1'"),
    ],
)
def test_a_damaged_file_or_setting_is_named(tmp_path, name, content, message):
    write_layer(tmp_path / "zones.shp", PAIR)
    (tmp_path / name).unlink() if content is None else (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        sizes(tmp_path)


def test_without_the_extra_geojson_is_read_and_a_shapefile_names_it(tmp_path, monkeypatch):
    write_layer(tmp_path / "zones.shp", PAIR)
    write_layer(tmp_path / "zones.geojson", PAIR)
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    shapes = read_shapes(tmp_path, "ab")
    assert np.ptp(centroids(shapes, "ab")["x"]) == approx(1.5, rel=1e-3)
    assert shapes.warnings[0].startswith("Not read: zones.shp. The shapes are those of zones.geojson.")
    with pytest.raises(InputError, match="extra 'gis'"):
        sizes(tmp_path / "zones.shp")


@pytest.mark.parametrize("name", ["zones.kml", "zones.geojson.txt", "zone.geojson", "tracts.json", "taz.shp"])
def test_shapes_that_are_there_and_not_read_are_named(tmp_path, name):
    (tmp_path / name).write_text(json.dumps(in_a_row("ab")))
    with pytest.raises(InputError, match=f"{name}: shapes .* are not read"):
        sizes(tmp_path)
    (tmp_path / name).rename(tmp_path / "zones.json")
    assert sizes(tmp_path) == {"a": 1, "b": 1}


def test_labels_match_as_they_do_in_tables():
    shapes = in_a_row(["La\xa0Reina ", "N\u0303un\u0303oa", "\u200bMaipú", "1.0", 2, "3.0", "3", 7])
    zones = ["La Reina", "Ñuñoa", "Maipú", "1", "2.0", "3.0", "3"]
    assert list(sizes(shapes, [*zones, "007"])) == [*zones, "7"]


def test_odd_but_readable_geometry_keeps_its_area():
    area = {"type": "Polygon", "coordinates": [square(0)]}
    line = {"type": "LineString", "coordinates": square(0)}
    geometries = {
        "heights": [[[0, 0], [1, 0, 40], [1, 1, 40, 2], [0, 1], [0, 0]]],
        "nested": {
            "type": "GeometryCollection",
            "geometries": [line, {"type": "GeometryCollection", "geometries": [area]}],
        },
        "bow tie": [[[0, 0], [2, 1], [2, 0], [0, 1], [0, 0]]],
        "twice": {"type": "MultiPolygon", "coordinates": [[square(0)], [square(0)]]},
    }
    assert sizes(collection(geometries), geometries) == dict.fromkeys(geometries, 1.0)


def test_an_archive_that_unpacks_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("rbsm_opt.tables.shapes.MOST_BYTES", 1000)
    with ZipFile(tmp_path / "zones.zip", "w", ZIP_DEFLATED) as archive:
        archive.writestr("taz.geojson", json.dumps(in_a_row("ab")) + " " * 1000)
    with pytest.raises(InputError, match=r"zones.zip, taz.geojson: .* more than the limit of 1,000"):
        sizes(tmp_path)
