"""Solve a folder of problem files beside Clarabel, SCS and SDPA."""
