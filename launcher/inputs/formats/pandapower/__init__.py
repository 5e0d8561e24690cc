"""pandapower's JSON files, with their own measurements."""
