"""An agent as a process: its bundle, its sockets, its timers and its files."""
