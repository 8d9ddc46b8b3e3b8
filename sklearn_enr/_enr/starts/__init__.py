"""Starting points for a solver, and growth by new components."""
