"""IEEE C37.118.2, the protocol of PMUs and concentrators. Only `link.py` does any I/O.

In this package a frame is the standard's: a `PmuFrame` of data, configuration or a command.
"""
