"""When a point is optimal, and when it is a certificate."""
