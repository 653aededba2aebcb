"""The interior-point method: its step, and the scaling of each kind of cone."""
