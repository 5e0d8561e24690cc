"""Recorded readings, streamed as blocks of frames: from CSV, Parquet, a DataFrame or an iterable.

A file is read as a `Sheet`, which `wide.py` or `long.py` turns into frames.
`opening.py` is the way in.
"""
