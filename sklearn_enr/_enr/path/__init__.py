"""The second choice of a fit: the penalty and the rank."""
