"""Reading tables and settings as people save them, and writing results.

A table passes through these modules in turn:

1. `folder` finds its file, and refuses any other that may have been meant.
2. `reading` turns the file into a `Table`, whose cells know their line. `numerals` reads their numbers.
3. `schema` holds the table against its declaration, once `layout` has given it a row for each record.
4. `market` hands the tables to a market, and refuses any column left over that seems meant to count.

Settings are in `sections`, travel between zones in `pairs`, and the zones' outlines in `shapes`.
"""

from rbsm_opt.core.writing import check_out, write_folder
from rbsm_opt.tables.cells import column_key as column_key
from rbsm_opt.tables.folder import Files, Folder
from rbsm_opt.tables.reading import read_table
from rbsm_opt.tables.table import InputWarning, Table

__all__ = ["Files", "Folder", "InputWarning", "Table", "check_out", "read_table", "write_folder"]
