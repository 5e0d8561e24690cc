"""From the areas' variances and redundancies to what a user reads: tables, findings and advice.

Nothing here changes an estimate, a σ or a test of a meter.
"""
