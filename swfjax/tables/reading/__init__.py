"""Users' files to checked tables. It knows nothing of welfare.

In the order of the work:

1. `formats` and `workbooks` have libraries turn a file or a data frame into grids of cells.
2. `tables` finds the header in a grid and takes the columns below it. `wide` stacks a wide log.
3. `names`, `values`, `servings` and `round_labels` say what the cells of a column mean.
4. `logs` and `rosters` check the results, and `repeats` finds rows that a log holds twice.
"""
