"""How time and memory grow with the grid at about 140 buses an area, in the free exchange."""

import math
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import rbj
from benchmarks.support.figures import judge, show
from benchmarks.support.inputs import CASES
from launcher.job.central import solve_centrally
from launcher.job.settings import Settings
from launcher.job.tasks import make_job
from launcher.run.virtual_network import VirtualNetwork

# Two grids of one family, 7 times apart; ratios are scaled to 10 times by their own exponent.
SMALL, LARGE = ("case_ACTIVSg10k", 10_000, 71), ("case_ACTIVSg70k", 70_000, 500)
COMPARED_ROUNDS = 15


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(case: str, areas: int) -> dict[str, float]:
    bare_mb, began_s = peak_mb(), time.process_time()
    problem = rbj.load(CASES / f"{case}.m", areas=areas)
    network = VirtualNetwork(make_job(problem, Settings(exchange="free", loss=0.3)))
    for _ in range(COMPARED_ROUNDS):
        network.advance()
    round_s = (time.process_time() - began_s) / COMPARED_ROUNDS
    while not network.has_ended and network.rounds < 1000:
        network.advance()
    assert all(peer.state == "converged" for peer in network.peers.values())
    figures = {
        "s a round, set-up included": round_s,
        "MB": peak_mb() - bare_mb,
        "rounds to converge": network.rounds,
        "s in all": time.process_time() - began_s,
        "bytes a packet": sum(p.sent_bytes / p.sent for p in network.peers.values()) / areas,
    }
    optimum = problem.subject.points(solve_centrally(problem, Settings()))
    return figures | {"pu from the central optimum": problem.distance(network.x, optimum).max()}


def main() -> None:
    measured = []
    for case, _, areas in (SMALL, LARGE):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh_process:
            measured.append(fresh_process.submit(measure, case, areas).result())
        for unit, value in measured[-1].items():
            show(f"{case} in {areas} areas", [value], unit)
    exponent = math.log(10) / math.log(LARGE[1] / SMALL[1])
    for unit in ("s a round, set-up included", "MB"):
        ratio = show(f"{unit}, large / small", [measured[1][unit] / measured[0][unit]])
        judge("at ten times the buses", ratio**exponent, 12)
