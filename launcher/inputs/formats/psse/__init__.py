"""PSS/E RAW files, versions 32 to 35.

They are read here and not by pypowsybl, which renumbers the buses of substations, passes over
impedance correction and FACTS devices, and cannot name the line of a fault.
"""
