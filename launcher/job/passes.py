"""What each area is told so that it can work in passes, on any tree."""

import numpy as np

from agents.arrays import Ints
from agents.messages.stages import estimation_stages
from agents.messages.task import AreaMap, Method, Passes
from agents.models.keys import is_angle, leaders
from launcher.job.exchange import all_faults
from launcher.job.routing import Routes
from launcher.job.settings import Settings
from launcher.problems.parts import Problem
from netem.schedule import Schedule

# A neighbour is silent while it computes, so a larger problem earns it more patience.
PATIENCE_S, PATIENCE_PER_VARIABLE_S = 3.0, 2e-4
# With many areas, signs of life on links outside the tree would outnumber all other packets.
FEW_AREAS, SPARE_PATIENCE = 16, 8.0
# Far from the optimum of a robust cost, a floor under its curvature can keep steps short. So the
# steps must be this much below a loose tolerance.
ROBUST_MARGIN, ROBUST_TOL = 1000, 1e-8


def passes_of(
    problem: Problem,
    settings: Settings,
    method: Method,
    schedule: Schedule,
    mesh: Routes,
    tree: Routes,
    at_once: bool,
) -> dict[int, Passes]:
    parts = problem.parts
    counts = np.bincount(np.concatenate([part.columns for part in parts.values()]))
    tops = np.cumsum([0, *(part.model.count or 0 for part in parts.values())]).tolist()
    area_map = _area_map(mesh, tree)
    names = _names(problem, tree, area_map)
    has_residuals = all(part.model.count is not None for part in parts.values())
    tol = float(settings.tol)
    if settings.cost != "wls" or not has_residuals:
        tol = min(tol, max(tol / ROBUST_MARGIN, ROBUST_TOL))
    delay_s = max(faults.delay_ms + faults.jitter_ms for faults in all_faults(schedule)) / 1000
    threshold = None if settings.unweighted else problem.outlier_threshold
    stages = estimation_stages(
        method.penalty,
        is_linear=problem.is_linear,
        is_polar=any(part.model.is_polar for part in parts.values()),
        has_residuals=has_residuals,
        dc_start=method.dc_start,
        tests_meters=threshold is not None,
        rejects_outliers=settings.reject_outliers,
    )
    return {
        area: Passes(
            at_once=at_once,
            map=area_map,
            neighbours=tuple(mesh.neighbours[area]),
            patience_s=max(PATIENCE_S, PATIENCE_PER_VARIABLE_S * len(problem.start)) + 2 * delay_s,
            spare_patience=SPARE_PATIENCE if len(parts) > FEW_AREAS and not settings.live else 1.0,
            tol=tol,
            names=names[part.columns],
            counts=counts[part.columns],
            leaders=leaders(problem.keys[part.columns]),
            angles=np.flatnonzero(is_angle(problem.keys[part.columns])),
            stages=stages,
            outlier_threshold=threshold,
            rejects_outliers=settings.reject_outliers,
            first_row=top,
        )
        for (area, part), top in zip(parts.items(), tops, strict=False)
    }


def _area_map(mesh: Routes, tree: Routes) -> AreaMap:
    """The tree's links, then the others from the widest down; the areas from the tree's centre."""
    spare = sorted(mesh.shared.keys() - tree.shared.keys(), key=lambda p: (-len(mesh.shared[p]), p))
    return AreaMap(tuple(sorted(mesh.areas, key=tree.reach.__getitem__)), (*tree.shared, *spare))


def _names(problem: Problem, tree: Routes, area_map: AreaMap) -> Ints:
    """Number the variables in the order in which this tree eliminates them, which is quickest."""
    roots = [min(island, key=area_map.areas.index) for island in tree.components()]
    hops = tree.hops_from(roots)
    depths = np.empty(len(problem.start), np.int64)
    for area, part in problem.parts.items():
        depths[part.columns[: part.own]] = hops[area]
    for (a, b), variables in tree.shared.items():
        depths[variables] = np.minimum(depths[variables], min(hops[a], hops[b]))
    return np.argsort(np.argsort(-depths, kind="stable"))
