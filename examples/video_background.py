"""Separate a video's slowly changing background from what moves across it."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

from sklearn_enr import ENRRobustPCA

scene = load_sample_image("china.jpg")[:420:6, :600:6].mean(axis=2) / 255
rows, columns, frames = np.ogrid[:70, :100, :40]
daylight = 1 - 0.4 * frames / 40 * (1 + columns / 100) / 2
moving = (rows - 35 - 15 * np.sin(frames / 5)) ** 2 + (columns - 2.5 * frames) ** 2 < 36
video = np.where(moving, 1.0, 0.8 * scene[..., None] * daylight)
video += 0.01 * np.random.default_rng(0).standard_normal(video.shape)

# With pixels along one axis the background needs a component for each way that it changes. A
# smooth time mode and a small rank leave nothing for things that move.
X = video.reshape(-1, 40)
model = ENRRobustPCA(3, smooth_modes={1: 1000.0}, random_state=0).fit(X)
background, foreground = (part.reshape(video.shape) for part in model.decompose(X))
found = abs(foreground) > 0.1
print(f"F1 of the moving pixels: {2 * (found & moving).sum() / (found.sum() + moving.sum()):.3f}")

figure, axes = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
for ax, title, part in zip(
    axes,
    ("Frame 15", "Background", "Foreground"),
    (video, background, abs(foreground)),
    strict=True,
):
    ax.imshow(part[..., 15], cmap="gray", vmin=0, vmax=1)
    ax.set_title(title)
    ax.set_axis_off()
figure.savefig("video_background.png")
