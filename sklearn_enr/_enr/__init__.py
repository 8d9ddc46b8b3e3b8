"""The method of Fan et al. (2023): a CP model under Euclidean norm regularization.

This package knows nothing of tables, fillers or detectors. Read it in this order:

- `model.py` is the CP model, and `structure.py` the units and the order that it assumes.
- `datafit.py` is the loss of tensor completion, and `robust/` that of tensor robust PCA.
- `starts/` makes the components that a solver begins from.
- `path/` chooses the penalty and the rank on validation entries.
- `solve.py` minimizes the objective on every entry.

The paper's penalties are in `regularizers/`, and its algorithms in `solvers/`. Those two are
public, since plugins extend them.
"""
