"""Linear algebra and statistics that know nothing of grids or of areas."""
