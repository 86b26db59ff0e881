"""Each file here means the clean model, and is read as it."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import rbsm_opt as rb
from rbsm_opt.tables import limits, read_table
from rbsm_opt.tables.pairs import read_pairs
from tests.tables.town import CLEAN, assert_is_clean, frame, load, workbook, write

COSTS, RULES = CLEAN["costs"], CLEAN["regulations"]
MATRIX = "1,0.7,0.4\n2,0.5,0.3\n3,0.4,0.2\n"
NO_FILES = dict.fromkeys(CLEAN)


def zipped(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return file.getvalue()


def exported(table, method, **options):
    getattr(table, method)(file := io.BytesIO(), **options)
    return file.getvalue()


def instead(file, content):
    return {file.partition(".")[0]: None, file: content}


SILENTLY = {
    "clean": {},
    "gzip": instead("regulations.csv.gz", gzip.compress(RULES.encode())),
    "bzip2": instead("costs.tsv.bz2", bz2.compress(COSTS.replace(",", "\t").encode("utf-16"))),
    "xz": instead("costs.csv.xz", lzma.compress(COSTS.encode())),
    "zip from a Mac": instead(
        "costs.zip", zipped({"out/export.csv": COSTS, "__MACOSX/out/._export.csv": ""})
    ),
    "stata": instead("costs.dta", exported(frame("costs").astype({"value": "float32"}), "to_stata")),
    "feather": instead("regulations.feather", exported(frame("regulations"), "to_feather")),
    "macro workbook": instead("costs.xlsm", workbook(Sheet1=COSTS)),
    "parquet folder": {"costs": None}
    | {f"costs.parquet/{i}.parquet": exported(frame("costs")[i : i + 3], "to_parquet") for i in (0, 3)},
    "one workbook": NO_FILES | {"city.xlsx": workbook(Notes="About\nA town", **CLEAN)},
    "one zip": NO_FILES | {"city.zip": zipped({f"city/{name}.csv": text for name, text in CLEAN.items()})},
    "scripts and shapes beside": {
        "subsidies.py": "",
        "zones.dbf": "",
        "zones.zip": zipped({"zones.shp": ""}),
    },
    "matrix": {"costs": "zone,house,flat\n" + MATRIX},
    "matrix with an empty corner": {"costs": ",House,Flat\n" + MATRIX},
    "matrix with both keys in the corner": {"costs": "zone \\ type,house,flat\n" + MATRIX},
    "matrix from R's reshape": {"costs": "zone,value.house,value.flat\n" + MATRIX},
    "matrix with numbers across": {"costs": ",3,2,1\nhouse,0.4,0.5,0.7\nflat,0.2,0.3,0.4\n"},
    "matrix with R's names": {"costs": "type;X1;X2;X3;Total\nhouse;0,7;0,5;0,4;1,6\nflat;0,4;0,3;0,2;0,9\n"},
    "matrix with row numbers": {"costs": ",type,1,2,3\n1,house,0.7,0.5,0.4\n2,flat,0.4,0.3,0.2\n"},
    "matrix of stock": {"options": "zone,house,flat\n1,100,300\n2,250,0\n3,70,0\n"},
    "keys as an unnamed index": {"costs": COSTS.replace("zone", "")},
    "two unnamed levels": {"costs": COSTS.replace("zone,type", ",")},
    "an index that pandas named": {"costs": COSTS.replace("zone", "Unnamed: 0")},
    "row numbers from 0": {"costs": frame("costs").reset_index().to_csv(index=False)},
    "notes": {"regulations": "regulation,zone,limit,Source note\ncap,1,900,plan of 2019\ncity,,5000,\n"},
    "notes in tastes": {"tastes": frame("tastes").assign(comment="assumed").to_csv(index=False)},
    "a zone's name": {"costs": frame("costs").assign(zone_name="Quay").to_csv(index=False)},
    "unused twins": {"zones": "zone,NAME,access,Name\n1,a,0.9,x\n2,b,0.5,y\n3,c,0.2,z\n"},
    "equal twins": {"zones": "zone,access,zone\n1,0.9,1\n2,0.5,2\n3,0.2,3\n"},
    "1.0 among the zones": {"zones": frame("zones").astype(float).to_csv(index=False)},
    "1.0 for 1": {"regulations": frame("regulations").to_csv(index=False)},
    "1.0 in every table": {
        name: frame(name).astype({"zone": float}).to_csv(index=False)
        for name in ("zones", "options", "costs", "regulations")
    },
    "a title with a date": {"zones": "Table 1,2020\nAs of,31.12.2020\n" + CLEAN["zones"]},
    "Japanese Excel": {
        "agents": '世帯数,,\n,,\nagent,count,income\nlow,"1,800",\\2\nmid,"1,200",\\3\nhigh,600,\\5'.encode(
            "cp932"
        )
    },
    "a sheet that explains the columns": instead(
        "costs.xlsx", workbook(Notes="column,meaning\nzone,where", a=COSTS)
    ),
    "R's blanks": {
        "regulations": '"regulation","zone","limit","weight"\n"cap",1,900,NA\n"city",NA,5000,NA\n'
    },
    "a currency sign": {"costs": COSTS.replace(",0.", ",$0.")},
    "a currency code": {
        "costs": COSTS.replace(",", ";").replace(".", ",").replace("\n", " EUR\n").replace(" EUR", "", 1)
    },
    "thousands between semicolons": {"agents": "agent;count;income\nlow;1.800;2\nmid;1.200;3\nhigh;600;5\n"},
    "thousands in quotes": {"agents": 'agent,count\nlow,"1,800"\nmid,"1,200"\nhigh,600\n'},
    "an unused code for missing": {"zones": "zone,access,age\n1,0.9,40\n2,0.5,-666666666\n3,0.2,NA\n"},
    "NumPy's header": {"zones": "# " + CLEAN["zones"]},
    "a comment with commas": {"regulations": RULES + "# from the plan, part a\n"},
    "a source below": {"zones": CLEAN["zones"] + "\nSource: census,\n"},
    "pasted with the fence of a block of code": {"zones": f"```csv\n{CLEAN['zones']}```\n"},
    "a repeated header": {"costs": COSTS.replace("2,house", "zone,type,value\n2,house")},
    "the census's second header": {
        "zones": CLEAN["zones"].replace("\n", "\nGeography,Estimate!!Access\n", 1)
    },
    "zones as an unnamed index": {"zones": CLEAN["zones"].replace("zone", "")},
    "agents as an unnamed index": {"agents": CLEAN["agents"].replace("agent", "")},
    "NA for no choice": {"regulations": frame("regulations").assign(sense="NA").to_csv(index=False)},
    "n/a for no number": {"agents": CLEAN["agents"].replace(",5\n", ",n/a\n")},
    "percentages": {"zones": "zone,access\n1,90%\n2,50%\n3,20%\n"},
    "some currency signs": {"costs": COSTS.replace(",0.4", ",$0.4")},
    "a foreign table": {"survey.csv": "question,answer\nwhy,because\n", "notes.csv": "zone\nask"},
    "results in a subfolder": {"old/costs.csv": "", "supply/a.csv": ""},
}


@pytest.mark.parametrize("way", SILENTLY)
def test_it_is_read_without_a_word(tmp_path, way):
    market, said = load(tmp_path, SILENTLY[way])
    assert_is_clean(market)
    assert said == ""
    assert_is_clean(market.replace(**market.tables))


def test_settings_name_an_agencys_file_and_its_columns(tmp_path):
    taz = "TAZ,SFDU,MF2,MF5,ACC,stock_1990\n1,100,120,180,0.9,-999\n2,250,0,0,0.5,1\n3,70,0,0,0.2,1\n"
    toml = """
        [files.zones]
        file = "agency/taz.csv"
        columns = { zone = "TAZ", access = "ACC" }
        [files.options]
        file = 'agency\\taz.csv'
        columns = { zone = "TAZ", house = "SFDU", flat = ["MF2", "MF5"] }
        [files.regulations]
        file = "plan.xlsx"
        missing = [-1]
        columns = { limit = "max" }
    """
    plan = workbook(Sheet="regulation,zone,max,year\ncap,1,900,2019\ncity,-1,5000,2020")
    files = {"zones": None, "options": None, "regulations": None, "agency/taz.csv": taz, "plan.xlsx": plan}
    market, said = load(tmp_path / "m", files, toml)
    assert said == ""
    market.save(tmp_path / "copy")
    for each in market, rb.load(tmp_path / "copy"):
        assert_is_clean(each)
    for old, new, message in [
        ('"SFDU"', '"SFD"', "files.options.columns.house: taz.csv has no column 'SFD'. Did you mean 'SFDU'"),
        ("house =", "hous =", "there is no type 'hous'. Did you mean 'house'"),
        ("limit =", "limt =", "no column 'limit'"),
        ("files.regulations", "files.zoning", "no table 'zoning'"),
    ]:
        with pytest.raises(rb.InputError, match=message):
            load(tmp_path / "m", files, toml.replace(old, new))


def test_row_numbers_are_left_out_of_an_agencys_matrix(tmp_path):
    costs = ",zone,SF,flat\n0,1,0.7,0.4\n1,2,0.5,0.3\n2,3,0.4,0.2\n"
    assert_is_clean(load(tmp_path, {"costs": costs}, '[files.costs]\ncolumns = {house = "SF"}')[0])


def test_the_setting_workbook_adds_its_sheets_to_the_files(tmp_path):
    files = {"costs": None, "regulations": None, "more.xlsx": workbook(Costs=COSTS, regulations=RULES)}
    market, said = load(tmp_path, files, '[files]\nworkbook = "more.xlsx"')
    assert_is_clean(market)
    assert said == ""


def test_an_error_in_one_workbook_names_the_sheet_and_the_row(tmp_path):
    with pytest.raises(rb.InputError, match=r"^city.xlsx, sheet costs, row 3: no type 'flet'"):
        load(tmp_path, NO_FILES | {"city.xlsx": workbook(**CLEAN | {"costs": COSTS.replace("flat", "flet")})})


def test_frames_and_arrays_may_be_matrices(tmp_path):
    market, wide = load(tmp_path)[0], frame("costs").pivot(index="zone", columns="type", values="value")
    array = wide[["house", "flat"]].to_numpy()[..., None]
    for costs in wide, wide.rename_axis(None), wide.T.rename_axis(None), array:
        assert_is_clean(market.replace(costs=costs))
    with pytest.raises(rb.InputError, match=r"must be \(3, 2, 1\): zone by type by supplier"):
        market.replace(costs=array[:2])


def test_the_subfolders_of_a_parquet_dataset_are_labels(tmp_path):
    table = pd.DataFrame({"zone": ["007", "08"], "value": [1.0, 2.0]})
    table.to_parquet(tmp_path / "costs.parquet", partition_cols=["zone"])
    assert read_table(tmp_path / "costs.parquet").frame(["zone"]).equals(table[["value", "zone"]])


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["$1,950", "$880", "-$5"], [1950, 880, -5]),
        (["1.950 €", "880 €"], [1950, 880]),
        (["£1,950.5 pcm", "£880 pcm"], [1950.5, 880]),
        (["($1,200.50)", "$3"], [-1200.5, 3]),
        (["$-", "$1,200.50", "-   $"], [0, 1200.5, 0]),
        (["900,- €", "1.240,- €"], [900, 1240]),
        (["▲5", "3"], [-5, 3]),
        (["$950/yr", "$880 per year"], [950, 880]),
        (["30m2", "ask", "41,5m2"], [30, np.nan, 41.5]),
        (["1LDK", "$250k", "0.1 million", "6.1万円"], [np.nan] * 4),
    ],
)
def test_a_unit_that_a_column_shares_is_dropped(saved, cells, numbers):
    table = saved("\n".join(["id\tx", *(f"a\t{cell}" for cell in cells)]))
    np.testing.assert_array_equal(table.lenient_numbers("x")[0], numbers)


@pytest.mark.parametrize(
    "text",
    [
        ",rent,condition\n0,950,good\n1,880,fair\n",
        "state,rent\ngood,950\nfair,880",
        "rent,state\n$950,good\n$880,fair",
    ],
)
def test_a_first_listing_in_good_condition_is_not_the_header(saved, text):
    assert saved(text).numbers("rent").tolist() == [950, 880]


def test_the_row_numbers_of_r_are_no_zones(tmp_path):
    market, _ = load(tmp_path, {"costs": '"","type","value"\n"1","house",0.9\n"2","flat",0.5'})
    assert market._data.costs[..., 0].tolist() == [[0.9, 0.5]] * 3


@pytest.mark.parametrize(
    "columns",
    ['access = ["B1_001E", "B1_002E"], zone = "GEO_ID"', 'access = "Estimate!!Total", zone = "id"'],
)
def test_a_census_export_is_read_by_either_of_its_headers(tmp_path, columns):
    header = "GEO_ID,NAME,B1_001E,B1_002E,\nid,Geographic Area Name,Estimate!!Total,Estimate!!Other,\n"
    rows = "1,Tract 1,0.9,0,\n2,Tract 2,0.5,0,\n3,Tract 3,0.2,0,\nSource: ACS\n"
    assert_is_clean(load(tmp_path, {"zones": header + rows}, f"[files.zones]\ncolumns = {{{columns}}}")[0])


def test_a_number_that_marks_missing_amounts_may_be_a_zone(tmp_path):
    assert_is_clean(load(tmp_path, {}, "[files.costs]\nmissing = [3]")[0])


@pytest.mark.parametrize(
    "travel",
    [
        "to \\ from,1,2\n1,11,21\n2,12,22",
        "Destination,1,2\n1,11,21\n2,12,22",
        '"","zone","1","2"\n"1",2,21,22\n"2",1,11,12',
        ",2,1\n1,12,11\n2,22,21",
    ],
)
def test_a_square_matrix_of_trips_is_read_the_right_way_round(saved, travel):
    [matrix] = read_pairs(saved(travel), pd.Index(["1", "2"]), "travel").matrices.values()
    assert matrix.tolist() == [[11, 12], [21, 22]]


def test_a_round_number_far_above_all_trips_is_taken_for_a_code(saved):
    pairs = read_pairs(saved("from,to,t\na,a,2\na,b,1e6\nb,a,9\nb,b,2"), pd.Index(["a", "b"]), "travel")
    with pytest.raises(rb.InputError, match="is 1000000 from 'a' to 'b'"):
        pairs.complete(["t"])


def test_formatting_and_merged_headers_change_nothing_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "2030-a"
    for row in ["zone", "value"], [], ["north", 1]:
        book.active.append(row)
    book.active.merge_cells("A1:A2")
    for far in "XFD1", "BH1048576":
        book.active[far].number_format = "0.0"
    book.create_sheet("2030 a").append(["zone", "value"])
    book.save(tmp_path / "costs.xlsx")
    table = read_table(tmp_path / "costs.xlsx", sheet="2030-a")
    assert table.frame(["zone"]).to_dict("list") == {"zone": ["north"], "value": [1]}


def test_parquet_may_hold_bytes_and_far_dates(tmp_path):
    import pyarrow as pa
    import pyarrow.parquet

    table = pa.table({"zone": [b"north"], "until": pa.array([3_000_000], pa.date32())})
    pyarrow.parquet.write_table(table, tmp_path / "zones.parquet")
    assert read_table(tmp_path / "zones.parquet").labels("zone").tolist() == ["north"]


def test_what_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    write(tmp_path, instead("costs.csv.gz", gzip.compress(COSTS.encode() + b"\n" * 5000)))
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    with pytest.raises(rb.InputError, match="unpacked bytes are more than the limit"):
        rb.load(tmp_path)
