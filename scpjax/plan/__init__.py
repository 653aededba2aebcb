"""Every choice that a solve makes from its structure, made once on the host."""
