"""Shim faults in the vocabulary of Linux's tc-netem: seeded, and free of I/O and clocks.

`schedule.py` says which faults hold where and when; `link.py` applies them to one directed link.
This package imports nothing else of the project.
"""
