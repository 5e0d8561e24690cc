"""The spellings that OpenDSS accepts for the commands that rbj looks at."""

import pytest

from launcher.files.errors import InputError
from launcher.inputs.formats.opendss.circuit import read_opendss
from launcher.inputs.formats.opendss.script import MODEL_COMMANDS, REPORT_COMMANDS, ScriptReader
from tests.support import ROOT

COMMANDS = ["redirect", "compile", "cd", "clone", *sorted(MODEL_COMMANDS), *REPORT_COMMANDS]
OPTIONS = ["mode", "number", "datapath", "casename", "loadmult"]
LOAD = "new load.a kw=7"


def read(folder, script):
    """The commands that the engine is given, with single spaces."""
    (folder / "my loads.dss").write_text(LOAD)
    (folder / "loads.dss").write_text(LOAD)
    (folder / "day.csv").write_text("1\n")
    (folder / "master.dss").write_bytes(script if isinstance(script, bytes) else script.encode())
    commands = ScriptReader(COMMANDS, OPTIONS, folder).read(folder / "master.dss")
    return [" ".join(command.text.split()) for command in commands]


@pytest.mark.parametrize(
    "script",
    [
        "Redirect,loads.dss",
        "redir , loads",
        "compile\t(my loads.dss)!why",
        '"Redirect" file = {my loads.dss}',
        'redirect "my loads.dss',
        "var @a-b=loads\nredirect @A-B.dss",
        "var,@a=[my loads] @b=@a.dss\nvar @a=other\nredirect '@b'",
        "var @do=redirect\n@do loads.dss",
        b"redirect loads.dss\0\r\n\0\0",
        "! 配電線、負荷\nredirect loads.dss // 表示\n/* 単位、\n*/".encode("shift_jis"),
        "! Ќелија\nredirect loads.dss".encode("cp1251"),
    ],
)
def test_a_redirect_is_followed(tmp_path, script):
    assert read(tmp_path, script)[-1] == LOAD


@pytest.mark.parametrize(
    ("written", "given"),
    [
        ("csvfile=[day.csv]", "csvfile=data1"),
        ("CSV = 'DAY.csv' npts=1", "csv=data1 npts=1"),
        ("c=day.csv", "c=data1"),
        ("sng=@f", "sng=data1"),
        ("mult=[File={day.csv}, col=2]", "mult=(file=data1 col=2)"),
        ('mult="dbl=@f"', "mult=(dbl=data1 )"),
        ("mult=@g", "mult=(file=data1 )"),
        ("\nloadshape.d.pqcsv=day.csv", "loadshape.d.pqcsv=data1"),
        ("c=wye mult=(1 2 /) ! csvfile=absent.csv", "c=wye mult=(1 2 /)"),
    ],
)
def test_a_data_file_is_linked(tmp_path, written, given):
    commands = read(tmp_path, f"var @f=day.csv @g=(file=day.csv)\nnew loadshape.d {written}")
    assert commands[-1].removeprefix("new loadshape.d ") == given
    assert "data1" not in given or (tmp_path / "data1").resolve() == tmp_path / "day.csv"


def test_options_for_output_are_dropped_however_they_are_given(tmp_path):
    assert read(tmp_path, "set,Data=/a,mode=daily 24 /b name 0.5") == [
        "set,mode=daily number=24 loadmult=0.5"
    ]


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (b"clear\nnew line.\x81\x41", "line 2: outside comments, the text must be UTF-8"),
        (b"\x7fELF\x02\x01\0\0\x03\0", "is not a text file"),
        ("new loadshape.d csvfile=absent.csv", "line 1: no such file: 'absent.csv'"),
        ("redirect", "no such file"),
    ],
)
def test_a_bad_script_is_refused(tmp_path, script, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, script)


def test_a_command_that_may_change_the_solution_is_run_or_named(tmp_path):
    pytest.importorskip("opendssdirect")
    (tmp_path / "a.dss").write_text(
        f"""Redirect "{ROOT}/tests/data/opendss/tertiary.dss"
        BatchEdit Load.^[abc]$ xfkva=1000 allocationfactor=0.5
        New EnergyMeter.head element=Line.out peakcurrent=[200 200 200]
        Set NumAllocIterations=8
        Solve
        Estimate
        Show voltages
        Distribute kw=100
        """
    )
    grid = read_opendss(tmp_path / "a.dss")
    amperes = abs(grid.admittance @ grid.state) * 1e6 / (11e3 / 3**0.5)
    at_town = [bus == "town" for bus in grid.terminals.buses]
    assert amperes[at_town] == pytest.approx([200] * 3, rel=0.01)
    assert grid.notes == (
        f"{tmp_path}/a.dss, line 8: the OpenDSS command 'distribute' was not run.",
    )
