"""For experiments: stand-ins for devices, and sweeps of many simulations."""
