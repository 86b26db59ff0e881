"""Reading tables and settings as people save them, and writing results."""

from rbsm_opt.core.writing import check_out, write_folder
from rbsm_opt.tables.cells import column_key as column_key
from rbsm_opt.tables.folder import Files, Folder
from rbsm_opt.tables.reading import read_table
from rbsm_opt.tables.table import InputWarning, Table

__all__ = ["Files", "Folder", "InputWarning", "Table", "check_out", "read_table", "write_folder"]
