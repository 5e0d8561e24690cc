"""What a live run's folder shows, while it runs and afterwards."""

import csv
import functools
import json
from datetime import datetime

import numpy as np

from launcher.inputs.formats.detection import load_grid
from launcher.inputs.synthetic.moving_readings import moving_voltages
from tests.deploy.plans import running, telemetry
from tests.support import REFERENCE, read_csv

# Light enough for a machine that is busy with other tests.
LIGHT = "--live", "--cost", "wls", "--rate", 10, "--timeout", 600


def rows(path):
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return list(csv.DictReader(lines))


def converged(folder):
    return [row["time"] for row in rows(folder / "frames.csv") if row["status"] == "converged"]


def voltages(folder, stamp):
    found = (row for row in rows(folder / "estimates.csv") if row["time"] == stamp)
    return {row["bus"]: complex(float(row["v_re"]), float(row["v_im"])) for row in found}


@functools.cache
def feeder():
    grid = load_grid("ieee123")
    return grid, moving_voltages(grid, 0)


def assert_follows_the_emulated_grid(folder):
    """The meters' noise leaves the worst bus about 0.001 pu off."""
    grid, truth_at = feeder()
    stamp = converged(folder)[-1]
    truth = truth_at(np.array([datetime.fromisoformat(stamp).timestamp()]))[0]
    estimate = voltages(folder, stamp)
    errors = [estimate[bus] for bus in grid.terminals.buses] - truth[grid.terminals.nodes]
    assert np.abs(errors).max() < 3e-3


def assert_worked_in_between(before, after):
    """Of two monitors' folders: no agent began again, and each solved frames that neither saw."""
    first = {}
    for line in (after / "telemetry.jsonl").read_text().split("\n")[:-1]:
        first.setdefault((report := json.loads(line))["id"], report)
    for area, last in telemetry(before).items():
        assert (first[area]["pid"], first[area]["incarnation"]) == (last["pid"], 0)
        assert first[area]["updates"] > last["updates"]


def recording(folder, pmu, broker=None, current_base=1):
    """The reference set as a meter table and a series of one frame. Bus 1 is on the broker."""
    meters = read_csv(REFERENCE / "ieee123-pmu" / "measurements.csv")
    table = ["id,type,bus,sigma,source,channel"]
    for k, meter in enumerate(meters):
        kind, bus = meter["type"], meter["bus"]
        place = f"{broker}/bus1,{kind}" if broker and bus == "1" else f"{pmu}/1,{bus}/{kind[0]}"
        table.append(f"m{k},{kind},{bus},{meter['sigma']},{place}")
    (folder / "meters.csv").write_text("\n".join(table))
    series = [["time", *(f"m{k}" for k in range(len(meters)))], ["0"]]
    series[1] += [
        str(float(m["value"]) * (current_base if m["type"][0] == "i" else 1)) for m in meters
    ]
    (folder / "series.csv").write_text("\n".join(map(",".join, series)))
    files = "--measurements", folder / "meters.csv", "--series", folder / "series.csv"
    return running("rbj", "replay", "--topology", "ieee123", *files, "--rate", 10, "--loop")
