"""Everything around the agents: problem -> bundles -> back end -> monitor -> run folder.

The launcher never relays a packet and takes no part in the solve. This package may import
`agents` and `netem`.
"""
