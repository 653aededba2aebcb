"""The entropy-like proximal algorithm (11)-(12), for min f(x) with x in K and Ax = b."""
