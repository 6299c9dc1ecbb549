"""Refine: the loop that closes the gap, the route for large data, and the last solve."""
