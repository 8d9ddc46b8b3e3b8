"""Complete the Indian Pines hyperspectral image with 95% of it hidden.

The image has 145 x 145 pixels, each measured in 200 bands of light. A first run also compiles the
kernels.
"""

import numpy as np
from tensorly.datasets import load_indian_pines

from sklearn_enr import ENRCompleter, metrics, plotting

truth = np.asarray(load_indian_pines().tensor, dtype=float)
hidden = np.random.default_rng(0).random(truth.shape) < 0.95
X = np.where(hidden, np.nan, truth)

model = ENRCompleter(random_state=0, verbose=True)
completed = model.fit_transform(X)

error = metrics.relative_error(truth, completed, where=hidden)
print(f"Relative error on the hidden entries: {error:.4f}")
print(model.summary())

try:
    before, after = plotting.plot_slice(X, completed, 30)
except ImportError as missing:
    print(f"No picture. {missing}")
else:
    before.set_title("Band 30, with 95% hidden")
    after.set_title(f"Completed at rank {model.rank_}")
    after.figure.savefig("indian_pines.png", dpi=100)
    print("Saved indian_pines.png")
