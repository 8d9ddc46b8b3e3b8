"""Fill the gaps in stations' daily series, with 90% bands that follow each station's noise."""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_enr import ENRCompleter, ENREnsemble

rng = np.random.default_rng(0)
hours = np.arange(48) / 2
rushes = np.exp(-(((hours[:, None] - [8, 13, 18]) / [1.5, 4, 2]) ** 2))
sizes = np.geomspace(20, 300, 20)[:, None] * rng.uniform(0.3, 1, (20, 3))
counts = rng.poisson(
    2 + np.einsum("sk,dk,hk", sizes, rng.uniform(0.5, 1, (14, 3)), rushes).transpose(2, 0, 1)
)
gaps = np.repeat(rng.random((20, 14, 12)) < 0.4, 4, axis=2)
X = np.where(gaps, np.nan, counts)

member = ENRCompleter(smooth_modes=(2,), output="low_rank")
ensemble = ENREnsemble(member, random_state=0).fit(X)
mean, (lower, upper) = ensemble.transform(X), ensemble.predict_interval(X, coverage=0.9)
held = ((lower <= counts) & (counts <= upper))[gaps].mean()
print(f"The bands hold {held:.1%} of the hidden counts")

figure, axes = plt.subplots(2, figsize=(10, 5), sharex=True, layout="constrained")
time = np.arange(3 * 48) / 2
for ax, station in zip(axes, (0, 19), strict=True):
    low, middle, high, count, gap = (
        a[station, :3].ravel() for a in (lower, mean, upper, counts, gaps)
    )
    ax.fill_between(time, low, high, alpha=0.25, label="90% band")
    ax.plot(time, middle, label="mean")
    ax.plot(time[~gap], count[~gap], "k.", ms=4, label="observed")
    ax.plot(time[gap], count[gap], "rx", ms=4, label="hidden")
    ax.set_ylabel(f"passengers, station {station}")
axes[1].set_xlabel("hour")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
figure.savefig("intervals.png")
