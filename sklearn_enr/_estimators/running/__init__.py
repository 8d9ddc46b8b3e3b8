"""`partial_fit`: a model that is kept running on the rows that it remembers."""
