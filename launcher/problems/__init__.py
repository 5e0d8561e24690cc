"""What is solved, whatever it stands for: variables, their areas, and a cost for each area."""
