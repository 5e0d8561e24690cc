"""Agents that run the stages on snapshots, series or live frames. They have no socket or clock."""
