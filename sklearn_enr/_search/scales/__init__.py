"""Which variables have which scale: their values propose, and the validation entries decide."""
