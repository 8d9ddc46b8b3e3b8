"""The third choice of a fit: the fillers and their weights."""
