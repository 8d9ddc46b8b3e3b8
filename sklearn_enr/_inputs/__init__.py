"""Whatever the user holds becomes observations, and results go back in the same container."""
