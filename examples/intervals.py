"""Fill outages in some stations' hourly temperatures, with 90% bands from the one fit."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.signal import lfilter

from sklearn_enr import ENRCompleter, plotting

rng = np.random.default_rng(0)
hours = pd.date_range("2025-05-01", periods=24 * 90, freq="h", name="time")
stations = ["harbour", "airport", "centre", "park", "ridge", "valley"]


def weather(n_series, memory):
    shocks = rng.standard_normal((len(hours), n_series))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)


daily = np.sin((hours.hour.to_numpy()[:, None] - 9) * np.pi / 12) * rng.uniform(2, 5, 6)
own = weather(6, 0.97) * np.linspace(0.5, 2, 6)
truth = pd.DataFrame(15 + daily + 3 * weather(1, 0.99) + own, hours, stations)
outages = np.repeat(rng.random((len(hours) // 18, 6)) < 0.2, 18, axis=0)
X = truth.mask(outages)

model = ENRCompleter(random_state=0).fit(X)
lower, upper = model.predict_interval(X, coverage=0.9)
held = ((lower <= truth) & (truth <= upper)).to_numpy()[outages].mean()
print(f"The bands hold {held:.1%} of the hidden temperatures")

figure, axes = plt.subplots(2, figsize=(10, 5), sharex=True, layout="constrained")
week = slice(24 * 7, 24 * 14)
for ax, station in zip(axes, ("harbour", "valley"), strict=True):
    plotting.plot_series(model, X, (week, station), ax=ax)
    hidden = truth[station].where(X[station].isna()).iloc[week]
    ax.plot(hidden, "C3-", lw=1, label="hidden truth")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    ax.label_outer()
figure.savefig("intervals.png")
