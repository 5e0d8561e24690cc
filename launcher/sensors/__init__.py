"""Sensor-network localisation from relative positions and a few anchors, in 2D and 3D.

`survey` holds the measurements and reads them from CSV, `synthetic` makes them up, and `problem`
turns them into a `Problem`.
"""

from launcher.sensors.problem import load_sensor_problem

__all__ = ["load_sensor_problem"]
