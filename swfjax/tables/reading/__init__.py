"""Users' files to checked tables. It knows nothing of welfare.

In the order of the work:

1. `formats` and `workbooks` turn a file or a data frame into grids of cells.
2. `headers` finds the header in a grid, and `tables` gathers the columns below it.
3. `names`, `values` and `round_labels` say what the cells of a column mean.
4. `logs` and `rosters` check the results, and `repeats` finds rows that a log holds twice.
"""
