"""Distributed estimation that survives packet loss, crashes and bad sensors.

    import rbj

    result = rbj.launch(rbj.load("ieee123"), loss=0.5)
    print(result.status, result.points)

This is the only public Python surface. It re-exports, and holds no logic.
"""

from agents import __version__
from launcher.api import launch, launch_async, simulate
from launcher.custom import Area, check_derivatives, custom_problem
from launcher.errors import InputError
from launcher.problem import Problem
from launcher.result import Result
from launcher.source import load_problem as load
from launcher.source import sensor_network

__all__ = [
    "Area",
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
]
