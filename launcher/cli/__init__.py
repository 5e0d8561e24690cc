"""The commands `rbj-launch` and `rbj`, a file for each, and what they show in a terminal.

Command files import the numerical code only when they run, so `--help` and bad flags are quick.
"""
