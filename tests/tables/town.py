"""A small land model as text, to be spoilt in one way at a time."""

import io
import warnings

import numpy as np
import openpyxl
import pandas as pd

import rbsm_opt as rb

HEAD = 'format = 1\nkind = "land"\n'
CLEAN = {
    "agents": "agent,count,income\nlow,1800,2\nmid,1200,3\nhigh,600,5\n",  # one count is the others' sum
    "zones": "zone,access\n1,0.9\n2,0.5\n3,0.2\n",
    "types": "type,space\nhouse,1\nflat,0.5\n",
    "options": "zone,type,stock\n1,house,100\n1,flat,300\n2,house,250\n2,flat,0\n3,house,70\n3,flat,0\n",
    "tastes": "agent,access,space\nlow,0.3,0.2\nmid,0.5,0.4\nhigh,0.8,0.9\n",
    "costs": "zone,type,value\n1,house,0.7\n1,flat,0.4\n2,house,0.5\n2,flat,0.3\n3,house,0.4\n3,flat,0.2\n",
    "regulations": "regulation,zone,limit\ncap,1,900\ncity,,5000\n",
}


def frame(name):
    return pd.read_csv(io.StringIO(CLEAN[name]))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, table in sheets.items():
        sheet, table = book.create_sheet(title), pd.read_csv(io.StringIO(table), header=0).astype(object)
        for row in [list(table.columns), *table.where(table.notna(), None).to_numpy().tolist()]:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def write(folder, changes=(), toml=""):
    """Changes are by table, None to leave it out, or by the name of a file."""
    folder.mkdir(exist_ok=True)
    for name, content in {**CLEAN, "model.toml": HEAD + toml, **dict(changes)}.items():
        path = folder / (name if "." in name else f"{name}.csv")
        if content is not None:
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def heard(read):
    """What a call returns, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return read(), "\n".join(str(warning.message) for warning in caught)


def load(folder, changes=(), toml=""):
    return heard(lambda: rb.load(write(folder, changes, toml)))


def assert_is_clean(market):
    data = market._data
    assert (list(data.zones), list(data.agents)) == (["1", "2", "3"], ["low", "mid", "high"])
    assert data.counts.tolist() == [1800, 1200, 600]
    assert data.stock.tolist() == [[100, 300], [250, 0], [70, 0]]
    assert data.costs[..., 0].tolist() == [[0.7, 0.4], [0.5, 0.3], [0.4, 0.2]]
    assert data.regulations.index.tolist() == [("cap", "1"), ("city", "")]
    assert (data.regulations.limit * data.regulations.sign).tolist() == [900, 5000]
    assert data.allowed.all()
    np.testing.assert_allclose(data.bids[:, 1, 2], 0.8 * np.array([0.9, 0.5, 0.2]) + 0.9 * 0.5)
