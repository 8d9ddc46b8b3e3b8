"""Tensor robust PCA: the loss with outliers, and the path that chooses its threshold."""
