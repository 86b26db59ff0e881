import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rbsm_opt import InputError
from rbsm_opt.tables import limits, read_table

PLAIN = "zone,floor_area,value\n007,1200,1234.5\nÑuñoa,80,-0.25\n"
FORMS = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "decomposed accents": PLAIN.replace("ñ", "n\u0303"),
    "windows line ends": PLAIN.replace("\n", "\r\n"),
    "old mac line ends": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.strip(),
    "tabs": PLAIN.replace(",", "\t"),
    "semicolons": PLAIN.replace(",", ";"),
    "german": "zone;floor_area;value\n007;1.200,0;1.234,5\nÑuñoa;80;-0,25\n",
    "french": "zone;floor_area;value\n007;1\u202f200;1\xa0234,5\nÑuñoa;80;−0,25\n",
    "swiss": "zone;floor_area;value\n007;1'200;1'234.5\nÑuñoa;80;-.25\n",
    "american": 'zone,floor_area,value\n007,"1,200","1,234.5"\nÑuñoa,80,-2.5E-1\n',
    "full-width digits": PLAIN.replace("1200", "１２００"),
    "headers in words": PLAIN.replace("zone,floor_area,value", " Zone ,Floor Area,VALUE"),
    "spaces and quotes": 'zone, floor_area, value\n "007", 1200 , "1234.5"\nÑuñoa , 80, -0.25\n',
    "empty rows": "\n\n" + PLAIN.replace("\n", "\n\n,,\n"),
    "trailing commas": PLAIN.replace("\n", ",,\n"),
    "commas to the last column of a sheet": PLAIN.replace("\n", "," * 16381 + "\n"),
    "title": "Costs in 2020\n\n" + PLAIN,
    "title that names a key": "Costs by type, zone\nSource:,census,\n" + PLAIN,
    "declared delimiter": "sep=|\n" + PLAIN.replace(",", "|"),
    "row numbers": ",zone,floor_area,value\n0,007,1200,1234.5\n1,Ñuñoa,80,-0.25\n",
    "protected zeros": PLAIN.replace("007", '="007"'),
}
ROWS = [["Zone", "Floor area", "Value"], ["007", 1200, 1234.5], ["Ñuñoa", 80, -0.25]]


def assert_is_the_plain_table(table):
    assert len(table.columns) == 3
    assert table.labels("zone").tolist() == ["007", "Ñuñoa"]
    assert table.numbers("floor_area").tolist() == [1200, 80]
    assert table.numbers("value").tolist() == [1234.5, -0.25]


def workbook(path, merge=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if merge:
        sheet.merge_cells(merge)
    book.save(path)
    return path


@pytest.mark.parametrize("form", FORMS)
def test_the_way_a_table_was_saved_changes_nothing(saved, form):
    assert_is_the_plain_table(saved(FORMS[form]))


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1252", ["Ñuñoa", "São Paulo"]),
        ("cp1252", ["Zürich", "Genève"]),
        ("cp1252", ["Orléans"]),
        ("cp1252", ["St Mary’s"]),
        ("cp1252", ["CONCEIÇÃO"]),
        ("cp1252", ["Bogotá", "Medellín"]),
        ("cp1252", ["Peñalolén", "Peñalolén", "Santiago"]),
        ("cp1252", ["30 m²", "Mitte"]),
        ("cp1251", ["Москва", "Тверь"]),
        ("cp949", ["서울", "부산"]),
        ("gbk", ["北京", "上海"]),
        ("cp1252", ["Conceição", "St Mary’s – east"]),
        ("cp932", ["渋谷区", "港区"]),
        ("cp932", ["マンション", "ｱﾊﾟｰﾄ"]),
        ("cp932", ["中野"]),
    ],
)
def test_a_legacy_encoding_is_recognised(saved, encoding, labels):
    text = "zone,value\n" + "".join(f"{label},1\n" for label in labels)
    assert saved(text.encode(encoding)).labels("zone").tolist() == labels


def test_any_other_encoding_is_a_setting(saved):
    data = "zone,value\nΑθήνα,1\n".encode("cp1253")
    assert saved(data, encoding="cp1253").labels("zone").tolist() == ["Αθήνα"]
    with pytest.raises(InputError, match="this is not utf-8 text"):
        saved(data, encoding="utf-8")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        ("zone,value\na,1\nb,1,5\n", "line 3: '5' stands in column 3, which has no name"),
        ("zone,value\na,1,5\nb,1,5\n", "line 2: '5' stands in column 3"),
        ('zone,value\na,1\n"b,2\nc,3\n', "line 3: a quotation mark is never closed"),
        ("zone,value,Value\na,1,2\n", "line 1: two columns are called 'Value'"),
        ("zone,,value\na,x,2\n", "line 2: 'x' stands in column 2, which has no name"),
        (b"PK\x03\x04...", "not a text file"),
        (b"zone,value\nnorth,1\nsouth,\x00\n", "not a text file"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(saved, content, message):
    with pytest.raises(InputError, match=message):
        saved(content).numbers("value")


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(("label", "line"), [("a", 7), ('"two\nlines"', 8)])
def test_lines_are_counted_as_an_editor_counts_them(saved, end, label, line):
    table = saved(f"Title\n\nzone,value\n{label},1\n\n,\nb,x\n".replace("\n", end))
    with pytest.raises(InputError, match=f"^costs.csv, line {line}: value 'x' is not a number"):
        table.numbers("value")


@pytest.mark.parametrize(
    ("content", "columns", "rows"),
    [
        ("Zones\nzone\nnorth\ntype\n", ["zone"], 2),
        ("Barred\nagent,zone\npoor,\n,north\n", ["agent", "zone"], 2),
        ("Listings\nrent;size;condition\n1,5;2,5;good\n3,5;1,5;good\n", ["rent", "size", "condition"], 2),
        ("Listings, May\n\nrent,size\n1,2\n", ["rent", "size"], 1),
        (",income\n0,30\n1,40\n", ["income"], 2),
        ("name,2020,2021\na,1,2\n", ["name", "2020", "2021"], 1),
        ("zone,value\n", ["zone", "value"], 0),
        ("zone,shape\na," + "1 " * 100_000 + "\n", ["zone", "shape"], 1),
    ],
    ids=range(8),
)
def test_the_header_is_found_in_narrow_and_sparse_tables(saved, content, columns, rows):
    table = saved(content)
    assert (table.columns, len(table)) == (columns, rows)


def test_a_workbook_reads_as_its_table_among_notes_and_empty_sheets(tmp_path):
    path = workbook(tmp_path / "costs.xlsx", notes=[["Read me"]], empty=[], data=[["Title"], [], *ROWS])
    assert_is_the_plain_table(read_table(path))
    assert read_table(path).place(1) == "row 5"


def test_two_sheets_with_tables_need_the_setting(tmp_path):
    sheets = {"old": [["zone", "value"], ["a", 1]], "new": ROWS}
    with pytest.raises(InputError, match=r"'old' and 'new'. Set sheet ="):
        read_table(workbook(tmp_path / "costs.xlsx", **sheets))
    assert_is_the_plain_table(read_table(tmp_path / "costs.xlsx", sheet="new"))


def test_a_merged_key_belongs_to_each_of_its_rows(tmp_path):
    rows = [["zone", "type", "value"], ["north", "flat", 1.234], [None, "house", 2]]
    table = read_table(workbook(tmp_path / "costs.xlsx", merge="A2:A3", data=rows))
    assert table.labels("zone").tolist() == ["north", "north"]
    assert table.numbers("value").tolist() == [1.234, 2]


def test_a_formula_gives_its_saved_result_and_is_refused_without_one(tmp_path):
    path = workbook(tmp_path / "costs.xlsx", data=[["zone", "value"], ["north", "=1+2"]])
    with pytest.raises(InputError, match="the formula in row 2, column 2 was never calculated"):
        read_table(path)
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as target:
        for part in source.namelist():
            xml = source.read(part).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            target.writestr(part, xml.replace(b"<v></v>", b"<v>3</v>"))
    assert read_table(tmp_path / "saved.xlsx").numbers("value").tolist() == [3]


def test_parquet_reads_with_its_index_and_categories(tmp_path):
    frame = pd.DataFrame(ROWS[1:], columns=ROWS[0]).astype({"Zone": "category"})
    frame.set_index("Zone").to_parquet(tmp_path / "costs.parquet")
    assert_is_the_plain_table(read_table(tmp_path / "costs.parquet"))


@pytest.mark.parametrize("name", ["costs.xlsx", "costs.parquet", "costs.xls"])
def test_a_file_that_is_not_what_its_suffix_says_is_refused(saved, name):
    with pytest.raises(InputError, match=f"^{name}: "):
        saved(PLAIN, name)


@pytest.mark.parametrize("limit", ["FILE_BYTES", "ROWS", "COLUMNS", "CELLS"])
def test_a_table_past_a_size_limit_is_refused(saved, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match="more than the limit of 1"):
        saved(PLAIN)


def test_any_bytes_give_a_table_or_an_error_that_names_the_file(saved):
    pieces = [b"zone", b"1", b"234", b",", b";", b"\t", b".", b'"', b"\n", b"\r", b" ", b"\xe9", b"\xff\xfe"]

    @settings(max_examples=150)
    @given(st.lists(st.sampled_from(pieces), max_size=25).map(b"".join))
    def check(data):
        try:
            table = saved(data)
            outcome = table.frame().shape == (len(table), len(table.columns))
        except InputError as error:
            outcome = str(error).startswith("costs.csv")
        assert outcome

    check()


def test_outside_data_reads_as_pandas_reads_it(shared):
    files = {shared / "data/streeteasy.csv": ","} | dict.fromkeys(
        shared.glob("data/muland-demo/*/*.csv"), ";"
    )
    for path, delimiter in files.items():
        expected = pd.read_csv(path, sep=delimiter).select_dtypes("number")
        np.testing.assert_allclose(read_table(path).frame().select_dtypes("number"), expected, rtol=1e-12)
