"""Grid files. A format is a module or folder that gives a `Grid`; `detection` lists them."""
