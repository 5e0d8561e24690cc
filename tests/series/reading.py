import numpy as np

from launcher.inputs.series.opening import open_series


def read(folder, series, ids):
    """The times, seconds and readings of a series. Text or bytes are first saved as a file."""
    if isinstance(series, str | bytes):
        data = series.encode() if isinstance(series, str) else series
        (series := folder / "series.csv").write_bytes(data)
    blocks = list(open_series(series, ids).blocks())
    return (
        [time for block in blocks for time in block.times],
        [seconds for block in blocks for seconds in block.seconds.tolist()],
        np.concatenate([block.readings for block in blocks]),
    )
