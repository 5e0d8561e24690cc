"""Running a job: the monitor that watches real processes, and the simulator."""
