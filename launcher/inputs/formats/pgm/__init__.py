"""power-grid-model's JSON: its components, its sensors and its batches. No extra is needed."""
