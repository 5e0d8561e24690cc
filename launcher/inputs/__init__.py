"""What users bring: grid files, meter tables and series. Nothing here knows of estimation."""
