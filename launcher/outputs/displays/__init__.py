"""Where a run is shown while it goes on: the dashboard, a broker, and what the terminal says.

A display is handed frames and the roster by the monitor's loop, and never makes that loop wait.
"""
