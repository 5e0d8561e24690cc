"""From a grid and a meter table to each area's model, for snapshots and frames alike."""
