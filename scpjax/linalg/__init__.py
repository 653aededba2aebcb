"""Matrices, dense or sparse, and the Newton system that every method shares."""
