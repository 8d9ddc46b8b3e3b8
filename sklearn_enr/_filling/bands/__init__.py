"""How far a fill may be from the truth, as its validation errors showed."""
