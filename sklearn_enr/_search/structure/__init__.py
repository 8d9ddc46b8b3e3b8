"""The first choice of a fit: units, ordered modes and bounds."""
