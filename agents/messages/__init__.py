"""What an agent is told and what it tells: its task, its packets and its reports."""
