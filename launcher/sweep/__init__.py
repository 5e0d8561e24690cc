"""`rbj sweep`: many simulations, and the tables and figures that sum them up.

`plan` says what to run, and `paper` is one such plan. `trial` plays a single run and `pool` spreads
the runs over the cores. `journal` keeps each as it ends, so that a sweep can be resumed. `summary`,
`tables` and `figures` work from the journal alone. `run` joins them all.
"""
