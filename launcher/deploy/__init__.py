"""Deployments that outlive one process: keys, hosts, plans, and files for the engines.

A plan is a folder with a bundle for each area and `plan.json` for the monitor. Compose, Swarm and
systemd place and restart the agents; nothing here starts one, but for `container.py`, which runs
inside the image. Lab hosts import this package with only the agent's libraries installed.
"""
