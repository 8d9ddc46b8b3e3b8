"""The scales that a variable may have besides a linear one or a root. Start with `base.py`."""
