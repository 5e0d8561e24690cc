"""`report.html`: a run in pictures, made from the files of its folder alone.

`record` reads the folder. `diagram`, `profile`, `convergence` and `traffic` make the figures, as
the plain data that plotly.js draws, and `page` puts them between the verdict and the tables.
"""

from pathlib import Path

from launcher.files.atomic import write_atomically
from launcher.outputs.report.page import render
from launcher.outputs.report.record import is_tracked, read_record
from launcher.outputs.report.tracked.page import render_tracked


def write_report(folder: Path) -> Path:
    path, record = folder / "report.html", read_record(folder)
    write_atomically(path, render_tracked(record, folder) if is_tracked(folder) else render(record))
    return path
