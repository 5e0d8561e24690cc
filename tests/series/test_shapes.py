import gzip
import os
import subprocess
import sys
import threading
import tracemalloc
from itertools import count

import numpy as np
import pandas as pd
import pytest

from launcher.files import line_stream
from launcher.files.errors import InputError
from launcher.grid.model import Meter
from launcher.inputs.series.opening import meters_in, open_for, open_series
from tests.series.reading import read

IDS = ["vm:1", "p:2-3", "Süd"]
TIMES = ["2026-01-31T00:00:00", "2026-01-31T00:15:00", "2026-01-31T00:30:00"]
VALUES = [[1.02, -0.5, 1], [np.nan, 12.25, 0], [0.99, 1e-7, np.nan]]
WIDE = f"time,vm:1,p:2-3,Süd\n{TIMES[0]},1.02,-0.5,1\n{TIMES[1]},,12.25,0\n{TIMES[2]},0.99,1e-7,\n"
TABLE = pd.DataFrame(VALUES, pd.to_datetime(TIMES).rename("time"), IDS)
STACKED = TABLE.rename_axis(columns="id").stack().rename("value").reset_index()
LONG = STACKED.to_csv(index=False, date_format="%Y-%m-%dT%H:%M:%S")
DESCRIBED = """time,type,bus,to_bus,value,sigma
0,vm,1,,1.02,0.004
0,p,2,3,-0.5,0.1
1,p,2,3,12.25,0.1
1,VM,1,,,
2,status,2,3,0,
"""


def european(text):
    return text.replace(",", ";").replace(".", ",")


def quoted(text):
    return "".join('"' + '","'.join(line.split(",")) + '"\n' for line in text.splitlines())


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


SPELLINGS = {
    "plain": str.encode,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 and tabs": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "windows-1252": lambda text: text.encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r").replace("ü", "u\u0308").encode(),
    "gzip": lambda text: gzip.compress(text.encode(), mtime=0),
    "european": european,
    "quoted": quoted,
    "quoted commas": lambda text: quoted(text).replace(".", ","),
    "titles": lambda text: "Historian export\nDate:,2026-02-01\nTime,12:00\n\n" + text,
    "padded titles": lambda text: ",Week 5,,\n,,,\n" + text,
    "sep": lambda text: "sep=;\n" + european(text),
    "units": lambda text: text.replace("\n", "\nUTC,pu,MW\n", 1),
    "footer": lambda text: text + "\n,,\n# exported by EMS 2\nEnd of report\n",
    "no last line end": str.rstrip,
    "joined": lambda text: text + "\ufeff" + text.splitlines()[0],
    "trailing commas": each_line(lambda line: line + ","),
    "short rows": each_line(lambda line: line.rstrip(",")),
    "remarks": each_line(lambda line: line + ",as read on site"),
    "spaces": lambda text: text.replace(",", " , "),
    "capitals": lambda text: text.upper().replace("TIME", "Timestamp (UTC)"),
    "index": lambda text: "".join(
        f"{number or ''},{line}\n" for number, line in enumerate(text.splitlines())
    ),
    "loose numbers": lambda text: text.replace("0.99", "+.99").replace("-0.5", "−0.50"),
    "words": lambda text: (
        text.replace(",,", ",Bad Input,").replace(",\n", ",NaN\n").replace(",1\n", ",closed\n")
    ),
}


@pytest.mark.parametrize("piece_bytes", [16, 2**18])
@pytest.mark.parametrize("text", [WIDE, LONG], ids=["wide", "long"])
def test_a_csv_opens_however_it_was_saved(tmp_path, monkeypatch, text, piece_bytes):
    monkeypatch.setattr(line_stream, "PIECE_BYTES", piece_bytes)
    for name, spell in SPELLINGS.items():
        times, seconds, readings = read(tmp_path, spell(text), IDS)
        assert times == TIMES, name
        assert seconds == [1769817600, 1769818500, 1769819400], name
        np.testing.assert_array_equal(readings, VALUES, name)


TABLES = {
    "index": TABLE,
    "unnamed index": TABLE.rename_axis(None),
    "column": TABLE.reset_index(),
    "reordered": TABLE[IDS[::-1]],
    "nullable": TABLE.convert_dtypes(),
    "text": TABLE.astype(str).set_axis(TIMES),
    "long": STACKED,
    "categories": STACKED.astype({"id": "category"}),
    "long with an index": STACKED.set_index(["time", "id"]),
}


@pytest.mark.parametrize("name", TABLES)
def test_pandas_tables_open_as_they_are_and_as_saved(tmp_path, name):
    table = TABLES[name]
    table.to_parquet(tmp_path / "saved.parquet", row_group_size=2)
    for series in table, tmp_path / "saved.parquet", table.to_csv():
        times, _, readings = read(tmp_path, series, IDS)
        assert [time.replace(" ", "T") for time in times] == TIMES
        np.testing.assert_array_equal(readings, VALUES)


@pytest.mark.parametrize("times", [np.arange(1500), np.arange(1500) / 4], ids=["whole", "float"])
def test_a_large_wide_parquet_file_is_unpacked_a_column_at_a_time(tmp_path, monkeypatch, times):
    monkeypatch.setattr("launcher.inputs.series.parquet_sheet.MAX_BYTES_AT_ONCE", 0)
    monkeypatch.setattr("launcher.inputs.series.blocks.BLOCK_READINGS", 1000)
    ids = ["vm:1", *(f"vm:1.{number}" for number in range(11))]
    values = np.random.default_rng(0).choice([np.nan, 0.5, 2, 3, 4], (len(times), len(ids)))
    table = pd.DataFrame(values, pd.Index(times, name="time"), ids).astype({"vm:1": "float32"})
    table.to_parquet(tmp_path / "wide.parquet", row_group_size=1200)
    _, seconds, readings = read(tmp_path, tmp_path / "wide.parquet", ids)
    assert seconds == list(times)
    np.testing.assert_array_equal(readings, values)


def test_pairs_are_never_read_ahead(tmp_path):
    numbers = count()
    blocks = open_series(((n, {"vm:1": n, "Süd": None}) for n in numbers), IDS).blocks()
    assert [next(blocks).times for _ in range(2)] == [["0"], ["1"]]
    assert next(numbers) == 2
    times, _, readings = read(tmp_path, TABLE.iterrows(), IDS)
    assert times == TIMES
    np.testing.assert_array_equal(readings, VALUES)


def test_a_callers_own_times_come_back():
    for series in TABLE, TABLE.reset_index(), STACKED, TABLE.iterrows():
        blocks = open_series(series, IDS).blocks()
        assert [time for block in blocks for time in block.own_times] == list(TABLE.index)


def test_a_scale_converts_the_series_unless_it_is_for_a_live_source():
    kilowatts = {"type": "p", "bus": "2", "value": 0, "sigma": 1, "scale": 1e-3}
    meters = [Meter(id="a", **kilowatts), Meter(id="b", source="mqtt://127.0.0.1/b", **kilowatts)]
    (block,) = open_for([(0, {"a": 500, "b": 0.25})], meters).blocks()
    assert block.readings.tolist() == [[0.5, 0.25]]


def test_a_pipe_gives_its_frames_as_they_come(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    heard = threading.Event()

    def feed():
        with pipe.open("w") as file:
            print("time,vm:1\n0,1.5", file=file, flush=True)
            print("1,2.5" if heard.wait(10) else "", file=file)

    (feeder := threading.Thread(target=feed)).start()
    assert meters_in(pipe) is None
    series = open_series(pipe, IDS)
    heard.set()
    assert [block.readings[0, 0] for block in series.blocks()] == [1.5, 2.5]
    assert series.share_read() is None
    assert "no column for 'p:2-3', 'Süd'" in series.notes[0]
    feeder.join()


def test_a_long_series_may_describe_its_own_meters(tmp_path):
    (path := tmp_path / "own.csv").write_text(DESCRIBED)
    pd.read_csv(path).to_parquet(tmp_path / "own.parquet")
    for series in path, tmp_path / "own.parquet":
        meters = meters_in(series)
        assert [meter.id for meter in meters] == ["vm:1", "p:2-3", "status:2-3"]
        assert [meter.sigma for meter in meters[:2]] == [0.004, 0.1]
        np.testing.assert_array_equal(
            read(tmp_path, series, [meter.id for meter in meters])[2],
            [[1.02, -0.5, np.nan], [np.nan, 12.25, np.nan], [np.nan, np.nan, 0]],
        )
    assert meters_in(TABLE) is None and meters_in(STACKED) is None
    path.write_text(DESCRIBED.replace("12.25,0.1", "12.25,0.2"))
    with pytest.raises(InputError, match=r"line 4: 'p:2-3' has the sigma 0.2 here, but 0.1"):
        meters_in(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", ": is empty"),
        ("when,vm:1\n0,1\n", ": has no header row with a column named time"),
        ("time,vm:1\n", ", line 1: no readings follow"),
        ("Title\ntime,vm:l\n0,1\n", ", line 2: unknown id 'vm:l'; did you mean 'vm:1'?"),
        ("time,vm:1,VM:1\n0,1,1\n", ", line 1: two columns are named 'VM:1'"),
        ("time,vm:1,\n0,1,\n1,1,5\n", ", line 3: a number stands in a column that has no name"),
        ("time,vm:1\n0,1\n\n0,1\n", ", line 4: the time '0' is repeated"),
        ("time,vm:1\n5,1\n4,1\n", ", line 3: time runs backwards, from '5' to '4'"),
        ("time,vm:1\n5,1\n,1\n", ", line 3: the time is empty"),
        ("time,vm:1,Süd\n0,1,1\n1,1,high\n", ", line 3: 'high' in the column 'Süd' is not a num"),
        ("time,vm:1,Süd\n0,1,1\n1,[1],1\n", ", line 3: '[1]' in the column 'vm:1' is not a num"),
        ("time,vm:1,Süd\n0,1,02,1\n1,1\n", ", line 2: the row has 4 cells, but the header has 3"),
        ("time;vm:1;Süd\n0;0,5;1\n1;1.234;1\n", ", line 3: '1.234' in the column 'vm:1' could be"),
        ("time\tvm:1\tSüd\n0\t1,234\t1\n", ", line 2: '1,234' in the column 'vm:1' could be"),
        ('time,vm:1\n0,"1\n1,1\n2,1\n', ", line 2: a quotation mark is not closed"),
        ("time,sensor,value\n0,vm:1,1\n", ", line 1: the header lacks 'id'"),
        ("time,id\n0,vm:1\n", ", line 1: the header lacks 'value'"),
        ("time,id,value\n0,vm:1,1\n0,east,1\n", ", line 3: unknown id 'east'"),
        ("time,id,value\n0,vm:1,1\n0,Süd,1\n0.0,vm:1,2\n", ", line 4: 'vm:1' has a second reading"),
        ("time,id,value\n0,vm:1,1\n1,vm:1,1\n0,Süd,2\n", ", line 4: time runs backwards"),
        (b"time,vm:1\n0,1\n1,\x81\n", ", line 3: is not valid UTF-8"),
        (b"PAR1 and no more", ": is a damaged or incomplete Parquet file"),
        (gzip.compress(WIDE.encode(), mtime=0)[:-12], ": is a damaged or incomplete gzip file"),
    ],
)
@pytest.mark.parametrize("piece_bytes", [5, 2**18])
def test_a_mistake_is_named_with_its_file_and_line(
    tmp_path, monkeypatch, piece_bytes, text, message
):
    monkeypatch.setattr(line_stream, "PIECE_BYTES", piece_bytes)
    with pytest.raises(InputError) as refusal:
        read(tmp_path, text, IDS)
    assert f"series.csv{message}" in str(refusal.value)


def test_other_series_name_the_row_or_frame(tmp_path):
    TABLE[::-1].to_parquet(path := tmp_path / "back.parquet")
    for series, message in [
        (path, "back.parquet, row 2: time runs backwards"),
        (TABLE[::-1], "the series, row 2: time runs backwards"),
        ([(0, {}), (1, {"east": 1})], "the series, frame 2: unknown id 'east'"),
        ([(0, {"Süd": "high"})], "the series, frame 1: 'high' for 'Süd' is not a number"),
        ([0], r"frame 1: expected \(time"),
        (7, "a series is a path"),
    ]:
        with pytest.raises(InputError, match=message):
            read(tmp_path, series, IDS)


def test_parquet_names_its_extra_and_needs_no_pandas(tmp_path, monkeypatch):
    TABLE.to_parquet(path := tmp_path / "a.parquet")
    script = f"""
import sys
from launcher.inputs.series.opening import open_series
print(next(open_series({str(path)!r}, {IDS}).blocks()).times)
assert "pandas" not in sys.modules"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == f"{TIMES}\n"
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"a\.parquet: .* pip install pyarrow"):
        open_series(path, IDS)


@pytest.mark.parametrize("row", ["{},1.25,2.5,1\n", "{},vm:1,1.25\n"], ids=["wide", "long"])
def test_a_longer_series_takes_no_more_memory(tmp_path, monkeypatch, row):
    monkeypatch.setattr(line_stream, "PIECE_BYTES", 2000)
    header = (LONG if "vm" in row else WIDE).splitlines(keepends=True)[0]
    peaks = []
    for frames in 500, 5000:
        (path := tmp_path / "many.csv").write_text(header + "".join(map(row.format, range(frames))))
        tracemalloc.start()
        series = open_series(path, IDS)
        assert series.share_read() < 0.5
        assert sum(len(block.times) for block in series.blocks()) == frames
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert series.share_read() == 1
    assert peaks[1] < 1.3 * peaks[0]
