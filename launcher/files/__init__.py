"""Reading files as people save them, and writing files so that nothing is lost.

`text` decodes text and TOML, `tables` reads and writes CSV, `numbers` reads the numbers in its
cells, and `atomic` writes. Nothing here knows of grids, and every failure is an `InputError`.
"""
