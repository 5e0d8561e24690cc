"""OpenDSS models, solved by OpenDSS itself in a process of its own."""
