"""One reader for triggers, forecasts, actuals and offers, in CSV, Excel, Parquet or netCDF.

`sources` and `workbook` turn a file into a `table` of cells, `footers` ends it, and `selection`
keeps the cells that were asked for. `layout` finds the axis that each column stands for, with
`stamps` for times that take several columns. `statements` finds what the rest of the file says
about `zones` and `units`. `labels`, `times` and `numbers` read the cells, and `reader` assembles
them.
"""

from .labels import MAX_LEVELS
from .reader import read_table
from .table import MAX_BYTES, MAX_CELLS

__all__ = ["MAX_BYTES", "MAX_CELLS", "MAX_LEVELS", "read_table"]
