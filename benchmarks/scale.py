"""Large grids and many processes, with phasor measurements at 30% loss, to 1e-6 pu."""

from benchmarks.figures import judge, show
from benchmarks.inputs import CASES, timed_launch

REPEATS = 3
RUNS = [
    (CASES / "case9241pegase.m", 64, 30),
    (CASES / "case9241pegase.m", 4, 30),
    ("ieee123", 122, None),
]


def main() -> None:
    for topology, areas, limit_s in RUNS:
        flags = ["--topology", topology, "--areas", areas, "--loss", 0.3, "--tol", 1e-6]
        label = f"{getattr(topology, 'stem', topology)} in {areas} processes"
        took_s = show(label, [timed_launch(*flags, "--no-verify")[0] for _ in range(REPEATS)], "s")
        if limit_s:
            judge("the whole command, in s", took_s, limit_s)
        result = timed_launch(*flags, "--verify")[1]
        judge("distance from the central optimum, in pu", result["distance"], 1e-6)
        show("packet size", [a["sent_bytes"] / a["sent"] for a in result["areas"]], "bytes")
