"""Rounds of the free exchange to 1e-6 pu on ieee123, against those that any news needs."""

from benchmarks.support.figures import judge, show
from benchmarks.support.inputs import feeder
from launcher.job.central import solve_centrally
from launcher.job.settings import Settings
from launcher.job.tasks import Job, make_job
from launcher.run.virtual_network import VirtualNetwork
from netem.link import Shim

SEEDS = 21


def flooding_rounds(job: Job) -> int:
    """Until every area has heard of every other, through the very drops that the solver meets."""
    ends = [(a, b) for b, others in job.routes.neighbours.items() for a in others]
    links = {(a, b): Shim(job.schedule, job.settings.seed, a, b) for a, b in ends}
    known, rounds = {area: {area} for area in job.tasks}, 0
    while any(len(heard) < len(known) for heard in known.values()):
        before, rounds = dict(known), rounds + 1
        for (sender, receiver), link in links.items():
            link.offer(b"news", 0.0)
            if link.take_due(0.0):
                known[receiver] = known[receiver] | before[sender]
    return rounds


def main() -> None:
    problem = feeder()
    optimum = problem.subject.points(solve_centrally(problem, Settings()))
    floods, arrivals, verdicts, sizes = [], [], [], []
    for seed in range(SEEDS):
        job = make_job(problem, Settings(exchange="free", loss=0.3, seed=seed))
        network, last_off = VirtualNetwork(job), 0
        while not network.has_ended:
            network.advance()
            if problem.distance(network.x, optimum).max() > 1e-6:
                last_off = network.rounds
        floods.append(flooding_rounds(job))
        arrivals.append(last_off + 1)
        verdicts.append(network.rounds)
        sizes += [peer.sent_bytes / peer.sent for peer in network.peers.values()]
    ratio = show("to 1e-6 pu", arrivals, "rounds") / show("flooding", floods, "rounds")
    judge("ratio", ratio, 1.5)
    show("until every area knows that it is within 1e-8 pu", verdicts, "rounds")
    show("packet size", sizes, "bytes")
