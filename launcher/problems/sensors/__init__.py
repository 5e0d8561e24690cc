"""Sensor-network localisation from relative positions and a few anchors, in 2D and 3D."""
