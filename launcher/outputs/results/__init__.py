"""From the agents' reports to the verdict, the result and the files of the run folder."""
