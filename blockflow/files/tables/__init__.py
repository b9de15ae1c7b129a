"""Data files as people save them."""

from blockflow.files.tables.reader import read_table
from blockflow.files.tables.table import Table

__all__ = ["Table", "read_table"]
