"""Power grids: their files, their meters, and the estimation problem that the two make.

Every reader gives a `network.Grid`. `estimation.load_grid_problem` joins one with its meters.
"""
