"""Names such as `<script>`, `a"b` and `=1+1` stay text, from the user's files to every output."""

import os
import pty
import shlex
import subprocess

import pytest

from launcher.files.tables import read_table
from tests.report.pages import NAMES, Page
from tests.support import BIN, PATIENCE_S, command, read_csv

KINDS = [("named_buses", "bus"), ("named_sensors", "sensor")]
IN_A_SPREADSHEET = ["'=1+1" if name == "=1+1" else name for name in NAMES]


@pytest.mark.parametrize(("kind", "noun"), KINDS)
def test_in_the_csv_files(run_folder, kind, noun):
    estimate = read_csv(run_folder(kind) / "estimate.csv")
    assert [row[noun] for row in estimate] == [row["area"] for row in estimate] == IN_A_SPREADSHEET
    residuals = run_folder(kind) / "residuals.csv"
    assert {row[noun] for row in read_csv(residuals)} == set(IN_A_SPREADSHEET)
    assert {row.text(noun) for row in read_table(residuals, [noun])} == set(NAMES)


@pytest.mark.parametrize(("kind", "noun"), KINDS)
def test_in_the_page(run_folder, kind, noun):
    page = Page(run_folder(kind))
    assert {row[noun] for row in page.suspects} == set(NAMES)
    assert page.tags.count("script") == len(page.figures) + 2
    assert not {"img", "i"} & set(page.tags)
    assert len(page.trace("diagram", "suspect meter")["x"]) == len(NAMES)


def test_in_the_command_that_repeats_the_run(run_folder):
    text = Page(run_folder("named_buses")).texts["command"]
    words = subprocess.check_output(["sh", "-c", f"printf '%s\\n' {text}"], text=True).splitlines()
    assert words[:4] == [
        *("rbj", "simulate", "--topology"),
        str(run_folder("named_buses").with_name("<i>it's $HOME.dss")),
    ]


def test_in_a_message_about_bad_input(run_folder, tmp_path):
    (areas := tmp_path / "areas.csv").write_text(f"bus,area\n{NAMES[-1]},1\n")
    words = shlex.split(Page(run_folder("named_buses")).texts["command"])
    done = command(*words, "--areas", areas, "--out", tmp_path / "run")
    assert done.returncode == 2
    assert """gives no area for buses '<script>', 'a"b', '=1+1', """ in done.stderr


def test_in_a_terminal_and_in_the_verdict(run_folder, tmp_path):
    """In a terminal the live table is drawn by rich, to which [red] would be markup."""
    names = [*NAMES[:3], "[red]x[/]", "\x1b]0;title\x07"]
    rows = zip(NAMES, (name.replace('"', '""') for name in names), strict=True)
    (areas := tmp_path / "areas.csv").write_text(
        "bus,area\n" + "".join(f'{bus},"{area}"\n' for bus, area in rows)
    )
    crashes = (f"[[crash]]\narea = {area}\nat_s = 0.02\nrestart = false\n" for area in range(1, 5))
    (faults := tmp_path / "faults.toml").write_text("".join(crashes))
    words = shlex.split(Page(run_folder("named_sensors")).texts["command"])
    flags = ["--areas", areas, "--netem", faults, "--rounds", "30", "--out", tmp_path / "run"]
    shown = _in_a_terminal([BIN / words[0], *words[1:], *flags])
    table, _, summary = shown.partition("degraded: ")
    verdict = Page(tmp_path / "run").texts["verdict"]
    for name in names[:4]:
        assert name in table and name in summary and name in verdict
    assert "\x1b]" not in shown and r"\x1b]0;title\x07" in table


def _in_a_terminal(words):
    ours, theirs = pty.openpty()
    env = os.environ | {"TERM": "xterm", "COLUMNS": "200", "LINES": "50"}
    with (
        subprocess.Popen(words, stdout=theirs, stderr=theirs, env=env) as process,
        os.fdopen(ours, "rb", buffering=0) as screen,
    ):
        os.close(theirs)
        chunks = []
        try:
            while chunk := screen.read(65536):
                chunks.append(chunk)
        except OSError:  # how Linux says that the other end has closed
            pass
        process.wait(PATIENCE_S)
    return b"".join(chunks).decode()
