"""Everything around the agents. Each folder is a stage that data passes through.

In order: files, grid, inputs, problems, job, outputs, run, lab, deploy, api, cli. Each imports only
those before it. docs/architecture.md follows a reading through them.
"""
