"""Three ways to run on Torch.

A tensor on a GPU takes the same calls.
"""

import tensorly as tl
import torch

from sklearn_enr import ENRCompleter, datasets

X, _ = datasets.make_completion((30, 20, 10), rank=3, random_state=0)

completed = ENRCompleter(random_state=0).fit_transform(torch.tensor(X, dtype=torch.float32))
print("A tensor in gives a tensor out:", completed.dtype, completed.device)

model = ENRCompleter(backend="pytorch", random_state=0).fit(X)
print("backend='pytorch':", type(model.cp_.weights))

with tl.backend_context("pytorch"):
    model = ENRCompleter(random_state=0).fit(X)
print("tensorly's active backend:", type(model.cp_.weights))
