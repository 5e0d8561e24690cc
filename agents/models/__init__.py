"""Residual models: plain data that gives r = (h(z) − y)/σ and its Jacobian on a fixed pattern."""
