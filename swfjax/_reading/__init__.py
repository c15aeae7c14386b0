"""Users' files to checked tables. It knows nothing of welfare, and imports no JAX.

A file becomes `grids` of cells (`text_files`, `workbooks`). `table` finds the header (`headers`,
`wide`) and gathers `columns`. Their cells are read as `names`, `numbers`, `answers` or `rounds`
(`dates`, `months`). The results are a `log`, checked for `repeats`, and `rosters`.
"""
