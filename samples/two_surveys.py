"""Add a detailed patch to a thin survey without the old data, and then keep a third of the nodes."""

import matplotlib.pyplot as plt
import numpy as np

import surfrec
from surfrec import cameras, priors

grid, rng = surfrec.Grid((160, 160), cell=2, unit="m"), np.random.default_rng(0)
truth = priors.Matern(sigma=5, length=80, smoothness=1).sample(grid, seed=rng)
thin = np.where(rng.random(grid.shape) < 0.02, truth + 0.1 * rng.normal(size=grid.shape), np.nan)
patch = truth[40:90, 70:130] + 0.1 * rng.normal(size=(50, 60))

first = surfrec.reconstruct(cameras.Heights(thin, grid, noise=0.1))
second = first.update(cameras.Heights(patch, grid.window(40, 70, 50, 60), noise=0.1))
small = second.coarsen(max_nodes=second.nodes // 3)

figure, axes = plt.subplots(1, 4, figsize=(15, 3.4), layout="constrained")
for panel, surface in zip(axes, (first, second, small), strict=False):
    figure.colorbar(panel.imshow(surface.sigma, "inferno", vmin=0, vmax=1.2), label="sigma (m)")
    panel.set_title(f"{surface.nodes} nodes, RMSE {np.std(surface.mean - truth):.2f} m")
axes[3].loglog(*np.transpose([(level.nodes, level.bits) for level in second.information()]), "o-")
axes[3].set(xlabel="nodes", ylabel="bits learned")
figure.savefig("two_surveys.png")
