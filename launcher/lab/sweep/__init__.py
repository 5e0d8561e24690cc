"""`rbj sweep`: many simulations, and the tables and figures that sum them up."""
