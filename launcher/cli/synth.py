"""`rbj synth`."""

from pathlib import Path
from typing import Annotated

from launcher.cli.options import GRIDS, OUTPUT, PROBLEM, ThreePhase, option
from launcher.cli.terminal import say
from launcher.files.errors import InputError
from launcher.files.limits import require_choice, require_range
from launcher.job.settings import LIMITS

METERS, SERIES = "Meters", "Series"
LEAST_NOISE, MOST_NOISE = 1e-6, 1000
MAX_FRAMES = 10**7
LEAST_RATE_HZ, MOST_RATE_HZ = 1e-4, 1000


def synth(
    topology: Annotated[
        str,
        option(
            PROBLEM,
            f"ieee123, {GRIDS}",
            metavar="NAME|FILE",
        ),
    ],
    out: Annotated[
        Path, option(OUTPUT, "A new folder for measurements.csv and truth.csv.", metavar="DIR")
    ],
    kind: Annotated[
        str,
        option(
            METERS,
            "phasor: v_re, v_im, i_re and i_im. scada: vm, p and q.",
            metavar="NAME",
            default="phasor",
        ),
    ] = "phasor",
    coverage: Annotated[
        float,
        option(
            METERS,
            "The share of buses with meters. Each other bus gets a flow meter on one branch.",
            metavar="SHARE",
            default="1",
        ),
    ] = 1.0,
    noise: Annotated[
        float, option(METERS, "Scales the noise; 0 gives exact values.", metavar="K", default="1")
    ] = 1.0,
    outliers: Annotated[
        float | None,
        option(
            METERS,
            "The share of measurements with a gross error.",
            metavar="SHARE",
            default="0.1 for noisy phasors, else 0",
        ),
    ] = None,
    seed: Annotated[
        int, option(METERS, "Fixes the places, noise and outliers.", metavar="N", default="0")
    ] = 0,
    frames: Annotated[
        int | None,
        option(
            SERIES,
            "Also write readings.csv and truths.csv: this many frames, under moving loads.",
            metavar="N",
        ),
    ] = None,
    rate: Annotated[
        float | None, option(SERIES, "Frames a second.", metavar="HZ", default="1")
    ] = None,
    three_phase: ThreePhase = False,
) -> None:
    """Write measurements for a grid, and the true state from its power flow.

    Example: rbj synth --topology ieee123 --kind scada --out demo
    """
    require_choice("--kind", kind, ("phasor", "scada"))
    require_range("--coverage", coverage, 0, 1)
    require_range("--outliers", outliers or 0, 0, 1)
    require_range("--noise, unless 0,", noise or 1, LEAST_NOISE, MOST_NOISE)
    require_range("--seed", seed, *LIMITS["seed"][1:])
    if frames is not None:
        require_range("--frames", frames, 1, MAX_FRAMES)
    if rate is not None:
        require_range("--rate", rate, LEAST_RATE_HZ, MOST_RATE_HZ)
        if frames is None:
            raise InputError("--rate needs --frames")
    if topology == "sensors":
        raise InputError("rbj synth makes measurements for grids, and `sensors` is not one")

    from launcher.files.atomic import claim_folder
    from launcher.files.tables import write_table
    from launcher.inputs.formats.detection import load_grid
    from launcher.inputs.meters.meter_ids import as_meters
    from launcher.inputs.synthetic.moving_readings import MovingReadings
    from launcher.inputs.synthetic.synthetic_readings import synthesise
    from launcher.outputs.results.synthetic_series import write_series
    from launcher.problems.grids.subject import voltage_table

    grid = load_grid(topology, three_phase)
    readings, corrupt = synthesise(grid, seed, kind, coverage, noise, outliers)
    claim_folder(out)
    table = readings.table(grid)
    if frames is not None:
        table = {"id": (ids := [meter.id for meter in as_meters(grid, readings)]), **table}
    write_table(out / "measurements.csv", table)
    write_table(out / "truth.csv", voltage_table(grid, grid.state))
    for note in grid.notes:
        say(note)
    say(f"Wrote {len(readings)} measurements ({corrupt.sum()} outliers) to {out}/measurements.csv")
    say(f"Wrote the true state to {out}/truth.csv")
    if frames is not None:
        # The σ values have been scaled by --noise already.
        moving = MovingReadings(grid, readings, seed, float(noise > 0), corrupt)
        write_series(out, grid, ids, moving, frames, rate or 1.0)
        say(f"Wrote {frames:,} frames to {out}/readings.csv, and their states to {out}/truths.csv")
