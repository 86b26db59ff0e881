"""Assignment and rental markets read their tables as land markets do."""

import re

import numpy as np
import pandas as pd
import pytest

import rbsm_opt as rb
from rbsm_opt.cli import main
from tests.tables.town import heard, workbook

AUCTION = {
    "model.toml": 'format = 1\nkind = "assignment"',
    "buyers.csv": "buyer\nb1\nb2\nb3",
    "goods.csv": "good\nnorth\nsouth",
    "values.csv": "buyer,north,south\nb1,9,5\nb2,8,7\nb3,4,",
}
ROWS = [(f"ad {i}", 900 + 40 * (i % 5) + 300 * (i % 2), 30 + 20 * (i % 2)) for i in range(20)]
LISTINGS = pd.DataFrame(ROWS, columns=["id", "rent", "size"]).to_csv(index=False)
RENTAL = 'format = 1\nkind = "rental"\n{}\n[attributes]\nsize = {{}}\n[income]\nlow = 3000\nhigh = 9000\n'
FLATS = {"model.toml": RENTAL.format(""), "listings.csv": LISTINGS}


def load(folder, files):
    for name, content in files.items():
        if content is not None:
            (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return heard(lambda: rb.load(folder))


def test_values_may_be_a_matrix_in_which_a_blank_is_no_trade(tmp_path):
    market, said = load(tmp_path, AUCTION)
    array = np.array([[9, 5], [8, 7], [4, np.nan]])
    frame = pd.DataFrame(array, ["b1", "b2", "b3"], ["north", "south"])
    for each in market, market.replace(values=array), market.replace(values=frame):
        assert each.solve().prices[["min_price", "max_price"]].to_numpy().tolist() == [[4, 9], [0, 7]]
        assert len(each.tables["values"]) == 5
    assert said == ""


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (AUCTION | {"goods.csv": "good,count\nnorth,2\nsouth,1"}, "'count' is not read, .* column 'units'"),
        (AUCTION | {"goods.csv": "good,opening bid\nnorth,2\nsouth,1"}, "'opening bid' is not read"),
        (AUCTION | {"buyers.csv": "buyer,budget\nb1,5\nb2,5\nb3,5"}, "the column 'wealth'"),
        (AUCTION | {"buyers.csv": "buyer,count\nTown,97\nb1,51\nb2,34\nb3,12"}, "'Town' looks like the sum"),
        (FLATS | {"listings.csv": LISTINGS + "Quay,22600,800"}, "line 22"),
        (FLATS | {"listings.csv": LISTINGS + "Average,1130,40"}, "line 22: the row 'Average' looks like"),
        (
            FLATS | {"listings.csv": LISTINGS + "#ad 9,1000,30"},
            "line 22: the row '#ad 9' looks commented out",
        ),
        (FLATS | {"listings.csv": LISTINGS + "ad 9,1000,-999"}, "line 22: size -999 .* like a code"),
        (
            FLATS | {"listings.csv": re.sub(r",1(\d{3}),", r",1.\1,", LISTINGS)},
            "it is 1.24 if .* and 1240 if",
        ),
        (FLATS | {"incomes.json": ""}, "incomes.json: this is not read"),
    ],
    ids=range(10),
)
def test_they_have_the_same_doubts(tmp_path, files, message):
    with pytest.raises(rb.InputError, match=message):
        load(tmp_path, files)


@pytest.mark.parametrize(
    "files",
    [
        {"listings.csv": None, "flats.xlsx": workbook(listings=LISTINGS)},
        {
            "listings.csv": None,
            "ads.csv": LISTINGS.replace("size", "M2"),
            "model.toml": RENTAL.format('listings = "ads.csv"\n[files.listings]\ncolumns = { size = "M2" }'),
        },
    ],
)
def test_listings_may_be_a_sheet_or_an_agencys_file(tmp_path, files, capsys):
    market, said = load(tmp_path, FLATS | files)
    assert (market.categories["mean"].tolist(), said) == ([980, 1280], "")
    main(["check", str(tmp_path)])
    assert "rent (900 to 1,360)" in capsys.readouterr().out
