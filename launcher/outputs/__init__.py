"""Where results go: the run folder, the report, and the displays of a tracked run."""
