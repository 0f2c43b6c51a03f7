"""Tables in CSV, TSV or space-separated text, as people and spreadsheets write them.

A read has two stages. The first lines are examined to find the delimiter, the header and the start of the data. Then
the rows are converted, by a library where they are clean and cell by cell where they are not.

    delimited  the entry point, `read_delimited`, which sets up both stages
    layout     the first stage, with `delimiter` and `header` for its two main decisions
    body       the second stage, with `parsers` for clean text and `cells` for the rest
    rows       splits text into rows and cells
    numbers    says what one cell holds
"""
