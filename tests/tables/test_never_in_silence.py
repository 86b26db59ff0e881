"""A file that may not mean what it seems to is refused, with a message that names the cause."""

import gzip
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import rbsm_opt as rb
from rbsm_opt.cli import main
from rbsm_opt.land import synthetic_city
from rbsm_opt.tables import InputWarning, read_table, write_folder
from rbsm_opt.tables.table import vouched
from tests.tables.town import CLEAN, HEAD, assert_is_clean, frame, heard, load, workbook, write

AGENTS, ZONES, COSTS, RULES = (CLEAN[name] for name in ("agents", "zones", "costs", "regulations"))
BARE = {"tastes": None, "costs": None, "options": None}  # so that nothing else speaks of a stray row
CENSUS = ("-666666666", "-999999999")
SUBSIDY = "zone,value\n1,0.5\n"


def stock_as(header):
    return {"options": CLEAN["options"].replace("stock", header)}


def zones(text):
    return BARE | {"zones": text}


def agents(text):
    return BARE | {"agents": text}


DOUBTS = [
    (agents("agent,count\nlow,1850\nNorte,3650\nmid,1200\nhigh,600"), "line 3: the row 'Norte' .* the sum"),
    (
        agents("agent,count\nlow,1830\nmid,1211\nRenters,3041\nhigh,600"),
        "line 4: the row 'Renters' .* the sum",
    ),
    (agents("agent,count\na,18.25\nb,7.4\nc,3.1\nTown,28.75"), "line 5: the row 'Town' .* the sum"),
    (agents("agent,count\na,18251\nb,7404\nc,3113\nTown,28769"), "line 5: the row 'Town' .* the sum"),
    (zones(ZONES + "Source: census,2020\n"), "line 5: the row 'Source: census' .* a remark"),
    (zones(ZONES + "*estimated,\n"), "line 5: the row '.estimated'"),
    (zones(ZONES.replace("\n", "\nzone,2020\n", 1)), "line 2: .* a second header"),
    ({"zones": ZONES.replace("0.2", "-888")}, "line 4: access -888 is far from the rest"),
    (agents(AGENTS + "All households,3600,9\n"), "line 5: the row 'All households' looks like a total"),
    (agents(AGENTS + "Total,3500,\n"), "line 5: the row 'Total' looks like a total"),
    (agents("agent,count\na,11\nb,20\nSubtotal,31\nc,7"), "line 4: the row 'Subtotal'"),
    (zones("zone\n1\nnorth\nAll zones"), "line 4: the row 'All zones' looks like a total"),
    (zones(ZONES + "Average,0.53\n"), "line 5: the row 'Average' looks like the sum or the mean"),
    (BARE | {"types": "type\nhouse\nflat\nData from the census"}, "line 4: .* a footnote"),
    (BARE | {"types": "type,label\nTipo,Nombre\nhouse,House"}, "line 2: .* a second header"),
    (zones("zone,NAME,X\nTract,Area,Estimate\n1,a,9\n2,b,5"), "line 2: .* a second header"),
    (zones("zone\n1\n2\n3\n\nUS Census Bureau"), "line 6: .* a footnote"),
    (zones("zone,area\n1,4\n2,7\nEast side,\n3,9\n4,8"), "line 4: the row 'East side'"),
    (zones(ZONES.replace("3,", "#3,")), "line 4: the row '#3' looks commented out"),
    ({"regulations": RULES + "//cap,2,500\n"}, "line 4: the row '//cap' looks commented out"),
    (zones(ZONES + "NA,0.3\n"), "line 5: zone 'NA' looks like a word for"),
    (
        {
            "agents": frame("agents").assign(submarket="nan").to_csv(),
            "types": "type,space,submarket\nhouse,1,nan\nflat,1,",
        },
        "'nan' looks",
    ),
    ({"zones": ZONES.replace("0.2", "-999")}, "line 4: access -999 is far from the rest"),
    ({"costs": COSTS.replace("0.2", "-999")}, "line 7: value -999 is far from the rest"),
    ({"agents": AGENTS.replace(",5", ",9999999")}, "income 9999999 is far from the rest"),
    ({"agents": "agent,count,income\nlow,18,-1\nmid,12,300\nhigh,7,500"}, "income -1 is far from the rest"),
    ({"options": "zone,house,flat\n1,100,300\n2,250,\n3,1,1"}, "line 3: stock is blank under 'flat'"),
    ({"options": CLEAN["options"].replace("250", "")}, "line 4: stock is blank"),
    *(
        (stock_as(header), f"the column '{re.escape(header)}' is not read, .* the column 'stock'")
        for header in (
            "stocks",
            "Stock (units)",
            "stock_2020",
            "ExistingStock",
            "stok",
            "units",
            "n_dwellings",
        )
    ),
    ({"types": "type,space,sub-market\nhouse,1,a\nflat,0.5,b"}, "meant as the column 'submarket'"),
    (zones(frame("zones").assign(stock=5).to_csv(index=False)), "of the table 'options'"),
    (BARE | {"types": "type,cost\nhouse,1\nflat,2"}, "of the table 'costs'"),
    ({"zones": "zone,access,access.1\n1,0.9,1\n2,0.5,2\n3,0.2,4"}, "a second 'access'"),
    ({"costs": COSTS + "1,,1.1\n2,,0.8\n3,,0.6\n"}, "line 8: this row has blank keys, .* the sum"),
    ({"costs": COSTS.replace("1,house", ",,2.5\n1,house")}, "line 2: this row has blank keys"),
    ({"costs": "zone,type,value\n"}, "no row covers anything"),
    ({"costs": COSTS.replace("2,flat,0.3\n", "")}, "no row covers zone '2' with type 'flat'. Add"),
    ({"costs": "type,value\nhouse,1"}, "no row covers type 'flat'. Add"),
]
STRAYS = {
    "subsidies_2030.json": ("", "Did you mean 'subsidies.csv'"),
    "subsidies.csv.bak": (SUBSIDY, "Did you mean 'subsidies.csv'"),
    "subsidy.csv.gz": (gzip.compress(b""), "Did you mean 'subsidies.csv'"),
    "zoning.csv": (RULES, "no table has this name"),
    "grants_reference.csv": (SUBSIDY, "no table has this name"),
    "grants.txt": (SUBSIDY, "no table has this name"),
    "costs.dta": ("old", "there are two tables 'costs'"),
    "old.xlsx": (workbook(subsidies=SUBSIDY), "sheet subsidies: this is not read"),
    "plan.xlsx": (workbook(zoning=RULES, costs=COSTS), "sheet zoning: no table has this name"),
}
ERRORS = [
    *(({"zones": ZONES.replace("0.2", code)}, "line 4: access .* the census code") for code in CENSUS),
    ({"agents": "agent,count\nlow,1.800\nmid,1.200\nhigh,600"}, "line 2: count '1.800' is ambiguous"),
    ({"regulations": RULES.replace(",,", ",#N/A,")}, "line 3: no zone '#N/A'"),
    ({"regulations": RULES.replace("00\n", "00k\n")}, "line 2: limit '900k' is not a number"),
    ({"costs": COSTS + "#3,flat,9\n"}, "line 8: the row '#3' looks commented out"),
    ({"subsidies": ",type,value\n1,flat,0.3\n3,house,0.1"}, "'1' stands in column 1, which has no name"),
    ({"subsidies/part-0.csv": SUBSIDY}, "subsidies: this is not read"),
    ({"zones": None, "zones.xlsx": workbook(zones=ZONES, more=ZONES)}, "any of 'zones' and 'more'"),
    ({"agents": None, "m.xlsx": workbook(agents=AGENTS, costs=COSTS)}, "there are two tables 'costs'"),
    (dict.fromkeys(CLEAN) | {"m.xlsx": workbook(**CLEAN, **{"regulations 2": RULES})}, "sheet regulations 2"),
    ({"model.toml": HEAD + '[files.zones]\ncolumns = {zone = ["zone", "access"]}'}, "zone holds labels"),
    ({"zones": "zone,access,Access\n1,1,2\n2,1,2\n3,1,2"}, "line 1: two columns are called 'Access'"),
    ({"costs": "zone,house,flet\n1,1,2"}, "there is no type 'flet'. Did you mean 'flat'"),
    ({"bids": "zone,house,flat\n1,1,2\n2,1,x"}, "line 3, column 'flat': value 'x' is not a number"),
    ({"costs": "zone,value\n1,1\n1.0,2"}, "line 3: zone '1' is already on line 2"),
    ({"costs": "zone,value\n001,1"}, "no zone '001'. There is '1', but leading zeros count"),
    ({"costs": "name,value\nflat,1"}, "unknown column 'name'"),
    ({"costs": "zone,value,active\n1,1,no"}, "unknown column 'active'"),
    ({"costs": "Unnamed: 0,value\nsea,1"}, "'sea' stands in column 1, which has no name"),
    ({"costs": ",value\nsea,1"}, "'sea' stands in column 1, which has no name"),
    ({"bids": "zone,value\n1,$1\n2,€2"}, "line 3: value '€2' has a unit that"),
    ({"bids": "zone,value\n1,$5/mo\n2,$60/year"}, "line 3: value '.60/year' has a unit that"),
    ({"bids": "zone,value\n1,5\n2,60 per year"}, "line 3: value '60 per year' has a unit that"),
    ({"subsidies": '"","value"\n"1",0.5'}, "'1' stands in column 1, which has no name"),
    (
        {"bids": "zone,kind,b\n1,flat,2", "model.toml": HEAD + '[files.bids]\ncolumns = {value = "b"}'},
        "unknown column 'kind'",
    ),
    ({"bids": "zone,value\n1,=2*3"}, "'=2.3' is not a number"),
    ({"subsidies.csv.gz": "plain"}, "subsidies.csv.gz: cannot be read"),
    ({"subsidies.dta": "plain"}, "subsidies.dta: cannot be read"),
    (dict.fromkeys(CLEAN) | {"m.xlsx": workbook(**CLEAN, subsidy=SUBSIDY)}, "Did you mean 'subsidies'"),
    (BARE | {"agents": "agent,count\n1,5\n2,7", "bids": "type,1,2\nflat,1,2"}, "each zone or each agent"),
    ({"model.toml": HEAD + '[files.costs]\nfile = "C:\\Users\\c.csv"'}, "line 4.*backslash"),
    ({"model.toml": HEAD + '[files.costs]\nfile = "data\\rents.csv"'}, "files.costs.file: .*backslash"),
    ({"model.toml": HEAD + "a." * 40_000 + "b = 1"}, "a dotted key has more than 32 parts"),
    ({"model.toml": HEAD + "x = {" + '"a" . ' * 40_000 + "b = 1}"}, "a dotted key has more"),
]


@pytest.mark.parametrize(("changes", "message"), DOUBTS, ids=lambda x: x if isinstance(x, str) else "")
def test_what_is_probably_a_slip_is_refused_until_the_user_vouches_for_it(tmp_path, changes, message):
    with pytest.raises(rb.InputError, match=f"{message}.*as_is = true"):
        load(tmp_path, changes)
    market, said = load(tmp_path, changes, "[files]\nas_is = true")
    assert said == ""
    assert market.replace(**market.tables).tables.keys() == market.tables.keys()


@pytest.mark.parametrize("name", STRAYS)
def test_a_file_that_may_be_meant_is_refused_until_it_is_ignored(tmp_path, name):
    with pytest.raises(rb.InputError, match=f"^{name}.*{STRAYS[name][1]}"):
        load(tmp_path, {name: STRAYS[name][0]})
    assert_is_clean(load(tmp_path, {}, f'[files]\nignore = ["{name}"]')[0])


@pytest.mark.parametrize(("changes", "message"), ERRORS, ids=lambda x: x if isinstance(x, str) else "")
def test_what_cannot_be_meant_is_refused(tmp_path, changes, message):
    with pytest.raises(rb.InputError, match=message):
        load(tmp_path, changes)


def test_a_table_that_is_vouched_for_is_read_as_it_stands_and_so_is_its_saved_copy(tmp_path):
    files = zones("zone,access\nNA,-999\n#2,1\nTotal,7") | {"regulations": "regulation,zone,limit\n#a,NA,5"}
    market, _ = load(tmp_path / "m", files, "[files]\nas_is = true")
    market.save(tmp_path / "copy")
    with (tmp_path / "copy/zones.csv").open("a") as file:
        file.write("\n")
    copy, said = heard(lambda: rb.load(tmp_path / "copy"))
    assert said == ""
    for each in market, copy, copy.replace(zones=copy.tables["zones"].assign(area=1)):
        assert each.attribute("access")["flat"].to_dict() == {"NA": -999, "#2": 1, "Total": 7}
        assert each._data.regulations.index.tolist() == [("#a", "NA")]


def test_a_doubt_about_a_stored_table_is_a_warning(tmp_path):
    files = load(tmp_path / "m")[0].files() | {"costs.csv": frame("costs")[:1]}
    write_folder(tmp_path / "old", files)
    with pytest.warns(InputWarning, match="It is read as it was stored"):
        assert rb.load(tmp_path / "old")._data.costs.sum() == 0.7


def test_a_frame_is_doubted_too(tmp_path):
    market, gaps = load(tmp_path)[0], frame("costs")[:1]
    with pytest.raises(rb.InputError, match=r"no row covers .* attrs"):
        market.replace(costs=gaps)
    gaps.attrs["as_is"] = True
    assert market.replace(costs=gaps)._data.costs.sum() == 0.7


def test_a_computed_table_is_doubted_again_once_the_user_changes_the_model(tmp_path):
    market = load(tmp_path, {"options": None})[0].replace(costs=vouched(frame("costs")))
    with pytest.raises(rb.InputError, match="no row covers zone '4'"):
        market.replace(zones=pd.DataFrame({"zone": [1, 2, 3, 4], "access": 1.0}))


def test_the_index_of_joined_frames_is_no_key(tmp_path):
    parts = [pd.DataFrame({"type": [kind], "value": [1.0]}, [1]) for kind in ("house", "flat")]
    assert (load(tmp_path)[0].replace(costs=pd.concat(parts))._data.costs == 1).all()


def test_a_column_may_be_ignored_and_a_list_of_marks_for_missing_ends_the_doubt_of_codes(tmp_path):
    files = {"zones": frame("zones").assign(stock=5, access=[0.9, 0.5, -999]).to_csv(index=False)}
    market, _ = load(tmp_path / "m", files, '[files.zones]\nmissing = []\nignore = ["stock"]')
    market.save(tmp_path / "copy")
    for each in market, market.replace(**market.tables), rb.load(tmp_path / "copy"):
        assert each.attribute("access")["flat"].tolist() == [0.9, 0.5, -999]


def test_a_list_of_marks_for_missing_ends_no_other_doubt(tmp_path):
    files = {"zones": frame("zones").assign(stock=5, access=[0.9, 0.5, -999]).to_csv(index=False)}
    with pytest.raises(rb.InputError, match="the column 'stock' is not read"):
        load(tmp_path, files | {"options": None}, "[files.zones]\nmissing = []")


def test_ordinary_tables_raise_no_doubt(models, tmp_path):
    for folder in models.glob("*/model.toml"):
        assert heard(lambda folder=folder: rb.load(folder))[1] == ""
    random = np.random.default_rng(0)
    for seed in range(6):
        city, said = heard(lambda seed=seed: synthetic_city(*random.integers(1, 12, 3), seed=seed))
        city.save(tmp_path / str(seed))
        assert said + heard(lambda seed=seed: rb.load(tmp_path / str(seed)))[1] == ""


@pytest.mark.parametrize(
    "files",
    [
        zones("zone\nSoMa\nUpper East Side North\nAll Saints\nHarlem"),
        zones("zone,jobs,name\n1,999,\n2,400,\nCBD core,0,\n"),
        agents("agent,count,income_band\nall,1800,a\nother,1300,b\nrest,600,c"),
        agents("agent,count,income\na,100,10\nb,100,20\nc,100,35\nd,100,65"),
        zones("zone,access\nMission,3\nCastro,2\nSoMa,5"),
        BARE | {"types": "type,quality\npoor,1\naverage,2\ngood,3"},
    ],
    ids=range(6),
)
def test_real_names_and_round_numbers_raise_no_doubt(tmp_path, files):
    assert load(tmp_path, files | {"regulations": None})[1] == ""


def test_saved_numbers_with_three_decimals_raise_no_doubt(tmp_path):
    zones = pd.DataFrame({"zone": [1, 2, 3], "access": [1.234, 2.345, 7.125]})
    load(tmp_path / "m")[0].replace(zones=zones).save(tmp_path / "copy")
    market, said = heard(lambda: rb.load(tmp_path / "copy"))
    assert (market.attribute("access")["flat"].tolist(), said) == ([1.234, 2.345, 7.125], "")


def test_a_formula_with_a_placeholder_is_refused_where_it_is_used(tmp_path):
    book = openpyxl.Workbook()
    for row in ["zone", "area", "size", "height"], ["north", 4, "=2*3", 1]:
        book.active.append(row)
    book.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(tmp_path / "costs.xlsx", "w") as target:
        for name in source.namelist():  # as XlsxWriter saves it
            target.writestr(name, re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>0</v>", source.read(name)))
    table = read_table(tmp_path / "costs.xlsx")
    assert table.numbers("area").tolist() == [4]
    with pytest.raises(rb.InputError, match="the formula in row 2, column 3 was never calculated"):
        table.numbers("size")


def test_a_row_that_is_struck_through_is_refused(tmp_path):
    book = openpyxl.load_workbook(io.BytesIO(workbook(regulations=RULES)))
    book.active["A3"].font = openpyxl.styles.Font(strike=True)
    book.save(tmp_path / "regulations.xlsx")
    with pytest.raises(rb.InputError, match="row 3: a cell is struck through"):
        read_table(tmp_path / "regulations.xlsx")


@pytest.mark.parametrize(("limit", "status"), [("5000", 0), ("2000", 3)])
def test_check_lists_what_it_understood(tmp_path, capsys, limit, status):
    files = {"zones": frame("zones").assign(name="x").to_csv(), "regulations": RULES.replace("5000", limit)}
    assert main(["check", str(write(tmp_path, files))]) == status
    listed = capsys.readouterr().out
    assert (
        "agents: 3 rows, from agents.csv\n  used: agent (3 labels); count (total 3,600, 600 to 1,800)"
        in listed
    )
    assert "access (0.2 to 0.9)\n  ignored: name\n" in listed
    assert "Not given: bids, subsidies" in listed
