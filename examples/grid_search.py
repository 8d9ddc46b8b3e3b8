"""Look at the automatic choice, then search a grid around it.

On the left is each model that the automatic search tried. On the right is the objective of the
grid's best fit, iteration by iteration.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sklearn_enr import ENRCompleter, datasets, plotting

X, _ = datasets.make_completion((90, 20, 15), rank=12, missing_rate=0.6, random_state=0)
chosen = ENRCompleter(random_state=0).fit(X)
print(f"Automatic: alpha {chosen.alpha_:.3g}, p {chosen.p_:.2f}, rank {chosen.rank_}")

# Alpha has the data's units and depends on p, so a grid is best built around the chosen one.
model = clone(chosen).set_params(**chosen.chosen_params_).set_params(max_rank=2 * chosen.rank_)
search = GridSearchCV(model, {"alpha": chosen.alpha_ * np.logspace(-1, 1, 5)}, cv=3).fit(X)
print(f"Grid: alpha {search.best_params_['alpha']:.3g}, score {search.best_score_:.4f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
plotting.plot_path(chosen, ax=left)
plotting.plot_convergence(search.best_estimator_, ax=right)
figure.savefig("grid_search.png")
