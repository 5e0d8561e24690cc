"""A frame gets the estimate, flags, σ values and warnings of a snapshot with `--partial`."""

import csv

import numpy as np
import pytest

import rbj
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.meters.meter_ids import as_meters
from launcher.inputs.meters.meter_table import is_position
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.problems.diagnosis import switches
from tests.formats.comparing import public
from tests.metering.small_case import PHASORS, POLAR, SCADA
from tests.support import ROOT
from tests.tracked import test_frames as small
from tests.tracked.support import Bench, agrees_with_snapshot, everywhere, meter, simulated

FRAMES = 4
# With three readings in five missing.
KNOWN_DIFFERENCES = {
    ("coupled", 4): "only a q gives the angle of bus 3, and two angles fit it",
    ("three_phase", 26): "a voltage has a trace of a free one, which widens its σ in the frame",
}


@pytest.fixture(autouse=True)
def no_switch_is_named(monkeypatch):
    """Only a snapshot does that, and it then clears the flags that the switch explains."""
    monkeypatch.setattr(switches, "diagnose", lambda *_: switches.Diagnosis())


def switched(folder, random, **loading):
    kinds = [PHASORS, POLAR[:2] + SCADA[1:], SCADA][random.integers(3)]
    more = [*small.POSITIONS, *small.flows(kinds, (1, 2), (3, 4), (4, 3), (5, 2), (2, 3), (4, 5))]
    return small.bench(folder, small.SWITCHED, kinds, more, **loading)


def coupled(folder, random, **loading):
    kinds = [PHASORS, SCADA][random.integers(2)]
    more = [*small.COUPLERS, *small.flows(kinds, (1, 2), (2, 7), (4, 5), (1, 8), (3, 4), (6, 7))]
    return small.bench(folder, small.COUPLED, kinds, more, **loading)


def transmission(folder, random, **loading):
    grid = load_grid("case30")
    meters = as_meters(grid, synthesise(grid, 0, ["phasor", "scada"][random.integers(2)])[0])
    meters += [meter("status", *ends) for ends in ((2, 4), (10, 22), (25, 26), (12, 13))]
    return Bench(folder, grid, [*meters, meter("tap", 6, 9)], **loading)


def three_phase(folder, random, **loading):
    pytest.importorskip("opendssdirect")
    from tests.tracked.test_opendss_frames import POSITIONS, village

    grid = load_grid(str(village(folder)))
    kinds = [PHASORS, SCADA][random.integers(2)]
    return Bench(folder, grid, [*everywhere(grid, kinds), *POSITIONS], **loading)


def conductors(folder, random, **loading):
    """Meters between phases or to a neutral, and a few to the earth."""
    pytest.importorskip("opendssdirect")
    name = random.choice(["four-wire", "wye-delta", "delta"])
    grid = load_grid(str(ROOT / f"tests/data/opendss/{name}.dss"))
    kind, to_earth = [("phasor", PHASORS[:2]), ("scada", ["vm"])][random.integers(2)]
    meters = as_meters(grid, synthesise(grid, 0, kind)[0])
    return Bench(folder, grid, [*meters, *everywhere(grid, to_earth)[-2:]], **loading)


def random_frame(bench, random):
    positions = {
        one.id: float(random.random() < 0.8) if one.type == "status" else random.uniform(0.97, 1.03)
        for one in bench.meters
        if is_position(one.type)
    }
    lost = random.choice([0, 0.05, 0.3, 0.6])
    frame = bench.frame(positions, turn=random.uniform(-180, 180), lost=lost)
    # A snapshot refuses a flow on an open branch, so those meters stay good.
    read = [
        one
        for one in bench.meters
        if not is_position(one.type) and abs(frame.get(one.id, 0)) > 5 * one.sigma
    ]
    for bad in random.choice(read, min(random.integers(4), len(read)), replace=False):
        frame[bad.id] += random.choice([-1, 1]) * random.uniform(10, 40) * bad.sigma
    return frame


@pytest.mark.parametrize("make", [switched, coupled, transmission, three_phase, conductors])
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(k, marks=pytest.mark.exhaustive) for k in range(4, 40))]
)
def test_random_frames(request, tmp_path, make, seed):
    if reason := KNOWN_DIFFERENCES.get((make.__name__, seed)):
        request.applymarker(pytest.mark.xfail(reason=reason, strict=False))
    random = np.random.default_rng(seed)
    loading = [{}, {"zero_injections": True}, {}, {"pseudo": 0.3}][seed % 4]
    bench = make(tmp_path, random, areas=int(random.integers(1, 3)), **loading)
    options = {"cost": random.choice(["wls", "l1", "huber"]), "reject_outliers": seed % 3 == 0}
    frames = [random_frame(bench, random) for _ in range(FRAMES)]
    for readings, frame in zip(frames, simulated(bench.problem(), frames, **options), strict=True):
        bench.check_outputs(readings, frame, **options)


@pytest.mark.parametrize(
    ("kinds", "factor", "words"),
    [("pq", 1000, "kW and kvar"), ("pq", -1, "loads have positive p and q"), (["vm"], 132, "kV")],
)
def test_a_series_warns_of_wrong_units_and_signs(tmp_path, kinds, factor, words):
    grid = load_grid("case14")
    bench = Bench(tmp_path, grid, as_meters(grid, synthesise(grid, 0, "scada")[0]))
    good = bench.frame()
    wrong = good | {one.id: factor * good[one.id] for one in bench.meters if one.type in kinds}
    first, second = simulated(bench.problem(), [good, wrong])
    assert not first.warnings and words in second.warnings[0]
    bench.check_outputs(wrong, second)
    assert rbj.simulate(bench.problem(wrong)).warnings == second.run_warnings


def test_an_open_line_gets_the_flags_of_the_snapshot(tmp_path):
    grid = load_grid("case118")
    meters = as_meters(grid, synthesise(grid, 0, "scada")[0])
    readings = Bench(tmp_path, grid, [*meters, meter("status", 26, 30, id="s")]).frame({"s": 0})
    del readings["s"]
    bench = Bench(tmp_path, grid, meters, areas=4)
    (frame,) = simulated(bench.problem(), [readings])
    assert 0 < len(frame.outliers) < 20
    bench.check_outputs(readings, frame)


def test_the_campus_day(tmp_path):
    pytest.importorskip("opendssdirect")
    folder = public("keele/converted")
    with (folder / "meters.csv").open() as meters, (folder / "series.csv").open() as series:
        rows, day = list(csv.DictReader(meters)), list(csv.DictReader(series))
    path = tmp_path / "meters.csv"

    def problem(readings):
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, [*rows[0], "value"])
            writer.writeheader()
            for row in rows:
                raw = readings.get(row["id"])
                writer.writerow(row | {"value": raw and float(raw) * float(row["scale"])})
        return rbj.load(folder / "keele.dss", path, pseudo=0.5, partial=True, areas=3)

    frames = list(rbj.track(problem({}), folder / "series.csv"))
    assert [frame.status for frame in frames] == ["converged"] * 144
    for number in range(0, 144, 29):
        ids = [row["id"] for row in rows if day[number][row["id"]]]
        agrees_with_snapshot(frames[number], rbj.simulate(problem(day[number])), ids)
