"""Read tables as people save them: CSV, TSV, JSON Lines, Parquet, `.xlsx` and `.npz`.

Nothing here knows what the columns mean.
"""

from rcps_ops.io.tables.files import read_table
from rcps_ops.io.tables.table import Cells, Table, TableError, plain_name

__all__ = ["Cells", "Table", "TableError", "plain_name", "read_table"]
