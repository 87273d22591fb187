"""One reader for triggers, forecasts, actuals and offers, in CSV, Excel, Parquet or netCDF.

`sources` turns a file into a `table` of cells, `layout` finds the axis that each column stands
for, `labels`, `times` and `numbers` read the cells, and `reader` assembles the result.
"""

from .labels import MAX_LEVELS
from .reader import read_table
from .sources import MAX_BYTES, MAX_CELLS

__all__ = ["MAX_BYTES", "MAX_CELLS", "MAX_LEVELS", "read_table"]
