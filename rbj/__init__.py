"""Distributed estimation that survives packet loss, crashes and bad sensors.

    import rbj

    result = rbj.launch(rbj.load("ieee123"), loss=0.5)
    print(result.status, result.points)

This is the only public Python surface. It re-exports, and holds no logic.
"""

from agents import __version__
from launcher.api import launch, launch_async, simulate, track, track_async
from launcher.files.errors import InputError
from launcher.outputs.results.result import Result
from launcher.problems.custom import Area, check_derivatives, custom_problem
from launcher.problems.loading.problems import load_problem as load
from launcher.problems.loading.problems import sensor_network
from launcher.problems.parts import Problem
from launcher.run.frame_stream import Frame

__all__ = [
    "Area",
    "Frame",
    "InputError",
    "Problem",
    "Result",
    "__version__",
    "check_derivatives",
    "custom_problem",
    "launch",
    "launch_async",
    "load",
    "sensor_network",
    "simulate",
    "track",
    "track_async",
]
