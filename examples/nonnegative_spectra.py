"""Find non-negative spectra and kinetics in fluorescence data.

The data ship with tensorly, and have real gaps. Each component has an amount in each experiment, an
emission and an excitation spectrum, and a course over time.
"""

import numpy as np
import xarray as xr
from tensorly.datasets import load_kinetic

from sklearn_enr import ENRCompleter, plotting

kinetic = load_kinetic()
values = np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)
values = np.delete(values, kinetic.outlier_measurements_idx, axis=0)
X = xr.DataArray(values, dims=("experiment", "emission", "excitation", "time"))

model = ENRCompleter(4, nonnegative=True, random_state=0).fit(X)
print(f"Rank {model.rank_}; smallest factor entry {min(f.min() for f in model.cp_.factors):.3g}")
plotting.plot_factors(model)[0].figure.savefig("nonnegative_spectra.png")
