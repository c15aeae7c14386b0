"""Users' files to checked tables. It knows nothing of welfare, and imports no JAX.

`formats/` turns a file into grids of cells. `tables/` finds the header in one, and gathers the
columns below it. `cells/` reads a column as names, numbers, rounds, or yes and no. The results are
`logs`, checked for `duplicates/`, and `rosters`.
"""
