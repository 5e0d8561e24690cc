"""CGMES models. pypowsybl converts them, from a checked copy of their files."""
