"""A toy solve for the fork server, so that its agents inherit what Python and numpy learn at first
use. Otherwise each would learn it alone, which takes as long as several passes."""

import numpy as np

from agents.messages import telemetry
from agents.messages.stages import Stage
from agents.messages.task import AreaMap, Method, Passes, Task
from agents.models.phasor import PhasorModel, Reading
from agents.numerics.ordering import DENSE_VARIABLES
from agents.numerics.penalties import Penalty
from agents.passes.snapshot import SnapshotPeer
from agents.runtime import bundle
from netem.schedule import Schedule

# Just enough for the private variables to need an ordering.
BUSES = DENSE_VARIABLES // 2 + 2
METERS = {Reading.REAL: 1.0, Reading.IMAGINARY: 0.0, Reading.ACTIVE: 0.0, Reading.REACTIVE: 0.0}
MOST_ROUNDS, ROUND_S = 50, 0.001


def rehearse() -> list[telemetry.Report]:
    """Two areas solve in memory. Each is a line of buses, and they share the first."""
    peers = {area: SnapshotPeer(_task(area), "toy", Schedule(), 0, 0, 0.0) for area in (0, 1)}
    for now_s in (ROUND_S * number for number in range(MOST_ROUNDS)):
        for area, peer in peers.items():
            peer.receive(now_s)
            peer.update()
            for other, datagram, _ in peer.packets(now_s):
                peers[other].offer(area, datagram, now_s)
        if not any(peer.is_needed for peer in peers.values()):
            break
    reports = [peer.report(now_s, None, "") for peer in peers.values()]
    telemetry.encode(reports[0])
    return reports


def _task(area: int) -> Task:
    variables = np.arange(2 * BUSES)
    is_shared, model = variables < 2, _line()
    passes = Passes(
        map=AreaMap((0, 1), ((0, 1),)),
        neighbours=(1 - area,),
        patience_s=1.0,
        tol=1e-3,
        names=np.where(is_shared, variables, variables + area * len(variables)),
        counts=1 + is_shared.astype(np.int64),
        leaders=variables // 2 * 2,
        angles=model.angles,
        stages=(Stage("dc_start"), Stage("warm_up"), Stage("newton", Penalty()), Stage("bad_data")),
        outlier_threshold=4.0,
        first_row=area * model.count,
    )
    method = Method("schur", Penalty(), threshold=1e-3, bound=10.0, on_tree=True, dc_start=True)
    task = Task(area, model.size, np.tile([1.0, 0.0], BUSES), model, (), 1, method, passes)
    nowhere = bundle.Endpoint("")
    wiring = bundle.Connections("", {1 - area: nowhere}, nowhere, "")
    packed = bundle.Bundle(
        format=3, run="toy", seed=0, timeout_s=1.0, task=task, schedule=Schedule(), wiring=wiring
    )
    return bundle.decode(bundle.encode(packed)).task


def _line() -> PhasorModel:
    """Each bus but the last has every meter, and the last voltage is read 10 σ too high."""
    sites = np.repeat(np.arange(BUSES - 1), len(METERS))
    values = np.tile(list(METERS.values()), BUSES - 1)
    values[-len(METERS)] += 0.1
    return PhasorModel(
        size=2 * BUSES,
        constants=np.zeros(0),
        magnitudes=np.arange(0, 2 * BUSES, 2),
        angles=np.arange(1, 2 * BUSES, 2),
        term_rows=np.repeat(np.arange(len(sites)), 2),
        term_nodes=np.column_stack([sites, sites + 1]).ravel(),
        coefficients=np.tile([1, 0, 1, 0, -10j, 10j, -10j, 10j], BUSES - 1),
        readings=np.tile(list(METERS), BUSES - 1),
        sites=sites,
        guesses=np.zeros(len(sites), complex),
        values=values,
        sigmas=np.full(len(sites), 0.01),
    )
