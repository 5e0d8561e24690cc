"""Errors, 95% intervals and outlier flags on `ieee123`, beside a central test of the same data.

Usage: python -m benchmarks.accuracy [SEEDS]. Runs are simulated in three areas and with no packet
loss. More of either would change only the time that they take.
"""

import sys
from collections import defaultdict
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

import rbj
from launcher.grid.model import Grid
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.meters.readings import true_values
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.problems.grids.snapshot import grid_problem
from tests.metering.trust import dense

# The kind of meters, their share of outliers, the costs, and how many sets for each seed asked for.
DATA = {
    "phasors, 10% outliers": ("phasor", 0.1, ("l1", "wls"), 1),
    "phasors, no outliers": ("phasor", 0.0, ("l1",), 2),
    "SCADA, 2% outliers": ("scada", 0.02, ("l1",), 1),
    "SCADA, no outliers": ("scada", 0.0, ("l1",), 2),
}
CENTRAL, TEXTBOOK_FALSE_ALARM = "central test", 0.05
HEADINGS = (
    *("Data", "Sets", "Method", "RMS error", "Largest error", "Covered: `vm`, `va`"),
    *("Runs with a flag", "Flags", "Precision", "Recall", "Recall of the visible"),
)
AREAS = 3
SIGMAS_FOR_95 = 1.96

Sample = dict[str, np.ndarray]


def samples(
    grid: Grid, kind: str, outliers: float, costs: tuple[str, ...], seed: int
) -> Iterator[tuple[str, Sample]]:
    readings, planted = synthesise(grid, seed, kind, outliers=outliers)
    problem, known = grid_problem(grid, readings, AREAS, 0), {"planted": planted}
    central = None
    if outliers:
        offsets = (readings.values - true_values(grid, readings, grid.state)) / readings.sigmas
        visible, central = central_test(problem, offsets)
        known["visible"] = planted & visible
    for cost in costs:
        result = rbj.simulate(problem, cost=cost, loss=0, verify=False)
        if not result.converged:
            sys.exit(f"{kind}, {cost}, seed {seed}: {result.reason}")
        yield f"`{cost}`", known | against_truth(result, problem.subject.truth)
    if central is not None:
        yield CENTRAL, known | {"flags": central}


def central_test(problem: rbj.Problem, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The errors that it would flag if each were the only one, and the meters that it flags."""
    model, none = problem.subject.formulation.model, np.zeros(len(offsets), bool)
    threshold = -NormalDist().inv_cdf(TEXTBOOK_FALSE_ALARM / 2 / model.count)
    x = dense.least_squares(model, problem.start, none)
    alone = np.abs(offsets) * np.sqrt(dense.figures(model, x, none)[1].clip(0))
    return alone > threshold, dense.largest_normalised_residuals(model, x, threshold)


def against_truth(result: rbj.Result, truth: np.ndarray) -> Sample:
    found, true = (points @ [1, 1j] for points in (result.points, truth))
    errors = np.array([np.abs(found) - np.abs(true), np.angle(found / true, deg=True)])
    sigmas = np.array([result.uncertainty["vm_sigma"], result.uncertainty["va_sigma"]])
    return {
        "errors": np.abs(found - true),
        "covered": (np.abs(errors) <= SIGMAS_FOR_95 * sigmas)[:, sigmas.all(axis=0)],
        "flags": np.array(result.residuals["outlier"]),
    }


def row(runs: list[Sample]) -> list[str]:
    each = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    flags, planted, cells = each["flags"], each["planted"], ["", "", ""]
    if "errors" in each:
        cells = [
            f"{np.sqrt(np.mean(np.square(each['errors']))):.1e}",
            f"{each['errors'].max(axis=1).mean():.1e}",
            ", ".join(share(each["covered"][:, part].ravel()) for part in (0, 1)),
        ]
    cells += [share(flags.any(axis=1)), str(flags.sum())]
    if not planted.any():
        return [*cells, "", "", ""]
    return [*cells, share(planted[flags]), share(flags[planted]), share(flags[each["visible"]])]


def share(hits: np.ndarray) -> str:
    return f"{hits.mean():.1%}" if len(hits) else ""


def main(seeds: str = "100") -> None:
    grid = load_grid("ieee123")
    print("|", " | ".join(HEADINGS), "|")
    print("|---" * len(HEADINGS) + "|")
    for name, (kind, outliers, costs, times) in DATA.items():
        runs = defaultdict(list)
        for seed in range(times * int(seeds)):
            for method, sample in samples(grid, kind, outliers, costs, seed):
                runs[method].append(sample)
        for method, own in runs.items():
            print("|", " | ".join([name, str(len(own)), method, *row(own)]), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
