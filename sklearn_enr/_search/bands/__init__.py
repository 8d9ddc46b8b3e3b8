"""What the errors on the validation entries say about the width of the bands."""
