"""Remove speckle from a photograph, and show its low-rank part, outliers and noise."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

from sklearn_enr import ENRRobustPCA, metrics

truth = (
    load_sample_image("flower.jpg")[20:420, 110:510].reshape(200, 2, 200, 2, 3).mean(axis=(1, 3))
    / 255
)
rng = np.random.default_rng(0)
X = np.where(rng.random(truth.shape) < 0.1, rng.random(truth.shape), truth)

low_rank, outliers = ENRRobustPCA(random_state=0).fit(X).decompose(X)
print(f"PSNR: {metrics.psnr(truth, X):.1f} dB before, {metrics.psnr(truth, low_rank):.1f} dB after")

panels = {
    "Input": X,
    "Low rank": low_rank,
    "Outliers (grey is zero)": 0.5 + outliers / 2,
    "Noise, times 20": 0.5 + 20 * (X - low_rank - outliers),
}
figure, axes = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
for ax, (title, picture) in zip(axes, panels.items(), strict=True):
    ax.imshow(picture.clip(0, 1))
    ax.set_title(title)
    ax.set_axis_off()
figure.savefig("denoise_picture.png")
