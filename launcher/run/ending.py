"""The end of any run, real or simulated, of a snapshot or of a series."""

from typing import Any

from launcher.outputs.results.result import Result, conclude, conclude_tracking
from launcher.outputs.results.roster import Roster
from launcher.outputs.results.run_folder import RunFolder
from launcher.outputs.results.verdict import Verdict
from launcher.run.tracker import Tracker


def end_run(
    roster: Roster,
    verdict: Verdict,
    tracker: Tracker | None,
    folder: RunFolder | None,
    **facts: Any,
) -> Result:
    """`facts` go to `conclude`, or with a tracker to `conclude_tracking`."""
    out = None if folder is None else folder.path
    if tracker is None:
        result = conclude(roster, verdict, folder=out, **facts)
    else:
        result = conclude_tracking(roster, verdict, tracker.tally, folder=out, **facts)
    if folder is not None:
        folder.list_agents(roster)
        folder.finish(result)
    if tracker is not None:
        tracker.raise_bad_input()  # only now, so that the frames before it have their result
    return result
