"""Speed, scale and memory. Each figure is set against a yardstick measured in the same run."""
