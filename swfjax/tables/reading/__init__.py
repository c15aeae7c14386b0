"""Users' files to checked tables. It knows nothing of welfare.

`formats` has libraries turn a file into sheets of cells, and `tables` finds the columns in one.
`names`, `values`, `servings` and `round_labels` say what the cells of a column mean. `logs` and
`rosters` put those together.
"""
