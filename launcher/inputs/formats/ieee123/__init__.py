"""The built-in feeder, and its tables."""
