"""The report of a tracked run. Its size is bounded, however many frames the folder holds.

`rows` reads the growing files, `history` condenses them, and `figures` and `page` show that.
"""
