"""Predict sales from a long table of shops, products and dates.

The made-up sales are a steady part plus a seasonal one, and the fit sees 15% of the rows. Each
panel shows one key's vectors, with a colour for each component.
"""

import numpy as np
import pandas as pd
from sklearn.model_selection import train_test_split

from sklearn_enr import ENRRegressor, plotting

rng = np.random.default_rng(0)
shops, products = (
    [f"shop {k:02}" for k in range(14)],
    ["coal", "cream", "fans", "ices", "soup", "tea"],
)
weeks = pd.date_range("2024-01-07", periods=104, freq="W")
table = pd.MultiIndex.from_product(
    [shops, products, weeks], names=["shop", "product", "week"]
).to_frame(index=False)

summer = -np.cos(2 * np.pi * np.arange(104) / 52)
steady = np.einsum("s,p,w->spw", rng.uniform(5, 20, 14), rng.uniform(2, 4, 6), np.ones(104))
seasonal = np.einsum("s,p,w->spw", rng.uniform(2, 9, 14), [-1, 0.3, 1, 1, -0.7, -0.3], summer)
sales = (steady + seasonal).ravel() + rng.standard_normal(len(table))

train, test, y_train, y_test = train_test_split(table, sales, train_size=0.15, random_state=0)
model = ENRRegressor(random_state=0).fit(train, y_train)
print(model.summary())
print(f"R^2 on the other 85% of the rows: {model.score(test, y_test):.3f}")
plotting.plot_factors(model)[0].figure.savefig("long_table.png")
