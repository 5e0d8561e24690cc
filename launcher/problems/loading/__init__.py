"""From what the user names, such as `--topology` and `--measurements`, to a problem."""
