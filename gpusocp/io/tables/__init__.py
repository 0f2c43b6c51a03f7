"""Data tables for `gpusocp ball` and `gpusocp lasso`.

`read_table` recognises a file's format and returns a `Table`: a matrix of numbers, and up to two columns that were
extracted from it, such as the target and the sample weights.

    read       recognises the format and calls its reader
    request    the columns that the caller asks for
    columns    applies that request to the columns of a file
    table      the result
    text/      CSV, TSV and space-separated text
    excel      .xlsx, which is converted to text
    columnar   Parquet and Feather
    arrays     .npy, .npz, MATLAB, Matrix Market and Zarr
    libsvm     LIBSVM text
"""

from .read import read_table

__all__ = ["read_table"]
