"""Known cells are hidden in the shape of the real gaps, to compare any methods on them."""
