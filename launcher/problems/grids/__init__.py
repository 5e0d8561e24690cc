"""A grid as a problem: for one snapshot, or for frame after frame."""
