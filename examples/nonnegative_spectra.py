"""Count the chemicals in some mixtures, and recover their spectra.

Each simulated mixture is lit at 21 wavelengths, and its glow is measured at 61. A chemical adds one
component: its amount in each mixture, times an emission and an excitation spectrum. Readings near
the lamp's own wavelength are missing. The scan is told only that nothing is negative.
"""

import numpy as np
import xarray as xr

from sklearn_enr import plotting, scan_ranks

rng = np.random.default_rng(0)
emission, excitation = np.arange(280, 461, 3), np.arange(230, 331, 5)
peaks = np.array([[305, 255], [330, 285], [360, 270], [400, 305]])
glow = np.exp(-(((emission[:, None] - peaks[:, 0]) / 25) ** 2))
absorption = np.exp(-(((excitation[:, None] - peaks[:, 1]) / 20) ** 2))
values = np.einsum("ic,jc,kc->ijk", rng.random((15, len(peaks))), glow, absorption)
X = xr.DataArray(
    values + rng.normal(0, 0.03, values.shape),
    coords={"mixture": np.arange(15), "emission": emission, "excitation": excitation},
)
X = X.where(abs(X.emission - X.excitation) > 8)

scan = scan_ranks(X, nonnegative=True, random_state=0)
print(scan.summary())
found = np.sort(emission[scan.estimator.cp_.factors[1].argmax(axis=0)])
print(f"Emission peaks at {found} nm; the true ones are at {peaks[:, 0]}")
plotting.plot_rank_scan(scan)[0].figure.savefig("nonnegative_ranks.png")
plotting.plot_factors(scan.estimator)[0].figure.savefig("nonnegative_spectra.png")
