"""Live readings: a folder for each protocol, and the alignment of their time stamps."""
