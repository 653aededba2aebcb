"""Other solvers, set up for comparison."""
