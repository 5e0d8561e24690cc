"""`make chaos`: random problems under random faults on the simulator, then a calm phase.

Whatever happens, no estimate holds NaN, and no area says `converged` further from the optimum
than tol in passes, or else 100 × tol. No frame of a series is lost or repeated. Links die for good
wherever areas can go round them, and roots crash.

After the calm, `schur` must converge. The paper's algorithms must too, unless the
problem is one on which block Jacobi is known to be too slow for the rounds allowed.

The arguments are the first seed and the one after the last.
"""

import sys
import tempfile
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from msgspec.structs import replace as restruct

import rbj
from launcher.files.tables import write_table
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.meters.meter_ids import as_meters
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.job.central import solve_centrally
from launcher.job.exchange import Pace
from launcher.job.settings import Settings
from launcher.job.tasks import make_job
from launcher.job.tracking import job_for
from launcher.problems.grids.snapshot import grid_problem
from launcher.run.simulator import simulate
from launcher.run.tracker import Audience
from launcher.run.virtual_network import ROUND_S, VirtualNetwork
from netem.schedule import FOREVER_S, Crash, Partition, Pause, Rule, Schedule

CALM_ROUNDS = 2000  # of the area that wakes least often
# With λmin·ε below this, the paper's algorithms get only a short calm, and need not finish.
SLOW_RATE = 0.05
SLOW_CALM_ROUNDS = 150
TRACKED_SHARE, SERIES_FRAMES = 0.15, 12
MENDING_S = 4.0


def random_grid(rng, path):
    """A MATPOWER file of a radial or meshed grid, now and then with some very stiff lines."""
    size = int(rng.integers(6, 40))
    lines = [(int(rng.integers(max(0, bus - 4), bus)), bus) for bus in range(1, size)]
    meshed = rng.random() < 0.6
    lines += [tuple(rng.choice(size, 2, replace=False)) for _ in range(meshed * (size // 3))]
    stiff_share = rng.choice([0.0, 0.0, 0.2])
    reactance, load_mw = rng.choice([(0.02, 20), (0.2, 1), (1.0, 0.2)]) / [1, size / 8]
    buses = [
        f"{bus + 1} {1 if bus else 3} {load_mw * rng.random()} {load_mw * rng.random() / 3} "
        "0 0 1 1 0 110 1 1.1 0.9;"
        for bus in range(size)
    ]
    branches = []
    for a, b in lines:
        x = (
            reactance
            * rng.uniform(0.3, 1)
            * (10 ** -rng.uniform(1, 4)) ** (rng.random() < stiff_share)
        )
        branches.append(f"{a + 1} {b + 1} {x * rng.random() / 2} {x} 0 0 0 0 0 0 1 -360 360;")
    path.write_text(
        "function mpc = chaos\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
        + "\n".join(["mpc.bus = [", *buses, "];", "mpc.branch = [", *branches, "];"])
        + "\nmpc.gen = [\n1 0 0 999 -999 1 100 1 999 0;\n];\n"
    )
    return "meshed" if meshed else "radial"


def random_network(rng):
    """Its kind, the grid, and the text of its file."""
    with tempfile.TemporaryDirectory() as folder:
        kind = random_grid(rng, path := Path(folder, "chaos.m"))
        return kind, load_grid(str(path)), path.read_text()


def random_problem(rng, seed):
    areas = int(rng.integers(2, 7))
    if rng.random() < 0.2:
        sensors, anchors = int(rng.integers(8, 30)), int(rng.choice([1, 8]))
        return "sensors", rbj.sensor_network(sensors, anchors, 2, areas, seed)
    kind, grid, _ = random_network(rng)
    meters = str(rng.choice(["phasor", "phasor", "scada"]))
    readings, _ = synthesise(grid, seed, meters, outliers=0.1 if meters == "phasor" else 0.02)
    return f"{kind} {meters}", grid_problem(grid, readings, areas, seed)


def random_schedule(rng, areas, calm_s):
    def window():
        at_s = rng.uniform(0, calm_s)
        return {"at_s": at_s, "for_s": rng.uniform(0, calm_s - at_s)}

    def sometimes(most):
        return rng.uniform(0, most) if rng.random() < 0.5 else 0.0

    def rule(**where):
        return Rule(
            loss=sometimes(1.0),
            burst=1 + sometimes(20),
            delay_ms=sometimes(100),
            jitter_ms=sometimes(100),
            reorder=sometimes(0.5),
            duplicate=sometimes(0.5),
            corrupt=sometimes(0.3),
            rate_kbit=sometimes(2000),
            **where,
        )

    def area():
        return int(rng.choice(areas))

    def few():
        return range(rng.integers(0, 3))

    return Schedule(
        link=(rule(for_s=calm_s), *(rule(sender=area(), **window()) for _ in few())),
        partition=tuple(Partition(areas=(area(), area()), **window()) for _ in few()),
        pause=tuple(Pause(area=area(), **window()) for _ in few()),
        crash=tuple(Crash(area=area(), **window()) for _ in few()),
    )


def with_repairs(rng, schedule, job, calm_s):
    """Add links that die for good, though never the last way round, and crashes in the repairs."""
    routes, passes = job.routes, next(iter(job.tasks.values())).passes
    dead, crashes = [], []
    for pair in rng.permutation(list(routes.shared))[: rng.integers(0, 4)].tolist():
        rest = replace(routes, shared={p: v for p, v in routes.shared.items() if list(p) != pair})
        if len(rest.components()) == len(routes.components()):
            routes, (a, b) = rest, rng.permutation(pair).tolist()
            at_s, both_ways = rng.choice([0, rng.uniform(0, calm_s)]), rng.random() < 0.5
            dead.append(Rule(sender=a, receiver=b, both_ways=both_ways, loss=1.0, at_s=at_s))
    repairs_s = [rule.at_s + passes.patience_s for rule in dead]
    for at_s in [*repairs_s, *rng.uniform(0, calm_s, 2)]:
        if rng.random() < 0.4:
            # The first on the map is the root, and the next takes its place.
            area = int(rng.choice([*passes.map.areas[:2], rng.choice(passes.map.areas)]))
            down_s = rng.choice([0, 2 * passes.patience_s]) * rng.random()
            crashes.append(Crash(area=area, at_s=at_s + rng.uniform(0, 0.1), for_s=down_s))
    return restruct(schedule, link=(*schedule.link, *dead), crash=(*schedule.crash, *crashes))


def stormy(rng, job, patiences_s=(0.1, 0.3, 1.0)):
    """The job under random faults, and the round after which no new one comes."""
    calm_s = int(rng.integers(10, 150)) * ROUND_S
    schedule = random_schedule(rng, list(job.tasks), calm_s)
    if next(iter(job.tasks.values())).passes is not None:
        # Impatient areas give up living neighbours too, and so mend the tree all the more.
        patience_s = float(rng.choice(patiences_s))
        changes = {"patience_s": patience_s, "spare_patience": float(rng.choice([1, 8]))}
        tasks = {
            area: restruct(task, passes=restruct(task.passes, **changes))
            for area, task in job.tasks.items()
        }
        job = replace(job, tasks=tasks)
        schedule = with_repairs(rng, schedule, job, calm_s)
    ends_s = [event.end_s for event in schedule.events if event.end_s < FOREVER_S]
    return replace(job, schedule=schedule), int(max(ends_s) / ROUND_S) + 1


def random_settings(rng, seed, kind):
    algorithm = rng.choice(["schur"] * 12 + ["rbj", "rwls", "rgd", "sync"])
    if kind.endswith("scada"):
        algorithm = "schur"
    cost = "wls" if algorithm == "rwls" else rng.choice(["l1", "wls"])
    exchange = rng.choice(["passes"] * 4 + ["free", "auto"]) if algorithm == "schur" else "auto"
    tol = 10.0 ** -rng.integers(3, 9)
    names = {"algorithm": str(algorithm), "cost": str(cost), "exchange": str(exchange)}
    return Settings(tol=tol, seed=seed, **names)


def play(seed):
    """Raise AssertionError if a promise is broken; else say what was run and how it ended."""
    rng = np.random.default_rng(seed)
    if rng.random() < TRACKED_SHARE:
        return play_series(rng, seed)
    kind, problem = random_problem(rng, seed)
    settings = random_settings(rng, seed, kind)
    # With no time allowed, `auto` begins with the free exchange.
    job, stormy_rounds = stormy(rng, make_job(problem, settings, "chaos", Pace(0.0)))
    wake_spread = int(rng.choice([1, 1, 3, 10]))
    network = VirtualNetwork(job, wake_spread)
    optimum = solve_centrally(problem, settings)
    is_schur = settings.algorithm == "schur"
    must_finish = is_schur or job.method.step / job.method.gain > SLOW_RATE / 10
    if not is_schur and settings.cost == "l1":
        must_finish = False  # outliers flatten the cost, by an amount that the gain does not show
    method = f"schur {settings.exchange}" if is_schur else settings.algorithm
    label = f"seed {seed} ({kind}, {method}, {settings.cost}, tol {settings.tol:g})"
    within = settings.tol * (1 if settings.exchange == "passes" else 100)
    for _ in range(
        stormy_rounds + (CALM_ROUNDS * wake_spread if must_finish else SLOW_CALM_ROUNDS)
    ):
        network.advance()
        for area, peer in network.peers.items():
            assert np.isfinite(peer.x).all(), f"{label}: area {area} holds NaN"
            assert peer.state in ("running", "converged"), f"{label}: area {area} {peer.state}"
            if peer.state == "converged":
                part = problem.parts[area]
                off = np.abs(peer.x - optimum[part.columns[: part.own]]).max()
                assert off <= within, f"{label}: area {area} converged {off:.1e} off"
        if network.rounds > stormy_rounds and network.has_ended:
            return kind, method, "converged"
    assert not must_finish, f"{label}: no convergence after the calm"
    return kind, method, "too slow to finish"


def play_series(rng, seed):
    """Frames flow through the storm, and a few after it. Each is set against the central solver."""
    kind, grid, text = random_network(rng)
    meters, cost = str(rng.choice(["phasor", "phasor", "scada"])), str(rng.choice(["l1", "wls"]))
    label, areas = f"seed {seed} ({kind} {meters}, a series, {cost})", int(rng.integers(2, 7))
    frames = [synthesise(grid, seed + k, meters, outliers=0.02)[0] for k in range(SERIES_FRAMES)]
    frames = [replace(frame, sigmas=frames[0].sigmas) for frame in frames]
    table = as_meters(grid, frames[0])
    with tempfile.TemporaryDirectory() as folder:
        write_table(path := Path(folder, "meters.csv"), frames[0].table(grid))
        Path(folder, "chaos.m").write_text(text)
        problem = rbj.load(Path(folder, "chaos.m"), path, areas, seed)
    ids = [meter.id for meter in table]
    series = [(k, dict(zip(ids, frame.values, strict=True))) for k, frame in enumerate(frames)]
    settings = Settings(cost=cost, seed=seed)
    job, stormy_rounds = stormy(rng, job_for(problem, settings, series=series), (0.5, 1.0))
    # The last frame comes once the tree has had time to mend.
    rate_hz = (SERIES_FRAMES - 1) / (stormy_rounds * ROUND_S + MENDING_S)
    job = replace(job, settings=replace(settings, rate_hz=rate_hz))
    blocks = []
    simulate(job, wake_spread=int(rng.choice([1, 3])), audience=Audience([blocks.append]))
    times = [float(time) for block in blocks for time in block.times]
    assert times == list(range(SERIES_FRAMES)), f"{label}: the frames are {times}"
    statuses = [status for block in blocks for status in block.statuses]
    points = np.concatenate([block.points for block in blocks])
    for frame, status, found in zip(frames, statuses, points, strict=True):
        if status == "converged":
            snapshot = grid_problem(grid, frame, areas, seed)
            off = np.abs(found - snapshot.subject.points(solve_centrally(snapshot, settings))).max()
            assert off <= 1e-6, f"{label}: a frame converged {off:.1e} off"
    assert statuses[-1] == "converged", f"{label}: after the calm, {statuses}"
    return f"{kind} {meters}", "a series", "converged"


def outcome(seed):
    try:
        return play(seed)
    except Exception as error:
        print(
            f"seed {seed} failed: {traceback.format_exception_only(error)[-1]}", end="", flush=True
        )
        return "", "", "FAILED"


def main(first="0", last="5000"):
    with ProcessPoolExecutor() as pool:
        outcomes = Counter(pool.map(outcome, range(int(first), int(last)), chunksize=10))
    for (kind, algorithm, ending), count in sorted(outcomes.items()):
        print(f"{count:6}  {kind:15}{algorithm:14}{ending}")
    return 1 if ("", "", "FAILED") in outcomes else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
