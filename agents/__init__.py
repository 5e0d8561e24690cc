"""One area: its cost, the algorithms, the packet, the sockets and the event loop.

Nothing here knows the whole grid. `peer.py` and everything below it is free of I/O, so real
processes and the simulator drive the same code. This package may import `netem` only.
"""

__version__ = "0.1.0"
