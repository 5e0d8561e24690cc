"""For a run whose agents did not judge the meters, the same passes played in the launcher."""

from collections import deque
from dataclasses import replace

import msgspec

from agents.arrays import Floats
from agents.messages.stages import Stage
from agents.messages.telemetry import Assessment
from agents.passes.batches import Batches
from agents.passes.snapshot import FRAME, assessment_of
from agents.tree.conversation import Parcel
from agents.tree.spanning import TreeKeeper
from launcher.job.settings import Settings
from launcher.job.tasks import make_job
from launcher.problems.parts import Problem


def assessed_here(problem: Problem, x: Floats) -> dict[int, Assessment]:
    """The passes that judge the meters, about x, with parcels handed straight from area to area."""
    tasks = make_job(replace(problem, start=x), Settings(exchange="passes")).tasks
    mail: deque[tuple[int, int, Parcel]] = deque()
    areas, assessments = {}, {}
    for area, task in tasks.items():
        assert task.passes is not None

        def post(receiver: int, parcel: Parcel, sender: int = area) -> None:
            mail.append((sender, receiver, parcel))

        areas[area] = Batches(
            task, msgspec.structs.replace(task.passes, stages=(Stage("bad_data"),)), post
        )
        areas[area].begin_again(TreeKeeper(area, task.passes.map).place)
        areas[area].open(FRAME)
    awake = deque(areas)
    while awake:
        area = awake.popleft()
        while (frame := areas[area].ready()) is not None:
            if (solve := areas[area].advance(frame)) and (assessment := assessment_of(solve)):
                assessments[area] = assessment
        while mail:
            sender, receiver, parcel = mail.popleft()
            areas[receiver].deliver(sender, parcel)
            awake.append(receiver)
    return assessments
