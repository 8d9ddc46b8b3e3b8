"""Separate a video's slowly changing background from what moves across it."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

from sklearn_enr import ENRRobustPCA

scene = load_sample_image("china.jpg")[:420:6, :600:6].mean(axis=2) / 255
frames, rows, columns = np.ogrid[:40, :70, :100]
daylight = 1 - 0.4 * frames / 40 * (1 + columns / 100) / 2
moving = (rows - 35 - 15 * np.sin(frames / 5)) ** 2 + (columns - 2.5 * frames) ** 2 < 36
video = np.where(moving, 1.0, 0.8 * scene * daylight)
video += 0.01 * np.random.default_rng(0).standard_normal(video.shape)

background, foreground = ENRRobustPCA(random_state=0).fit(video).decompose(video)
found = foreground != 0
print(f"F1 of the moving pixels: {2 * (found & moving).sum() / (found.sum() + moving.sum()):.3f}")

figure, axes = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
for ax, title, part in zip(
    axes,
    ("Frame 15", "Background", "Foreground"),
    (video, background, abs(foreground)),
    strict=True,
):
    ax.imshow(part[15], cmap="gray", vmin=0, vmax=1)
    ax.set_title(title)
    ax.set_axis_off()
figure.savefig("video_background.png")
