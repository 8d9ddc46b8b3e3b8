"""Dense, sparse, labelled and chunked arrays."""
