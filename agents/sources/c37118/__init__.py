"""IEEE C37.118.2, the protocol of PMUs and concentrators. Only `link.py` does any I/O."""
