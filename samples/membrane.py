"""Six sensors track a vibrating membrane on a coarse level of the pyramid."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import linalg

from surfrec.dynamics import LinearSystem, ReducedOrderFilter, pyramid_basis

side, step, rng = 16, 0.3, np.random.default_rng(0)
cells, one = side**2, np.eye(side**2)
bend = linalg.toeplitz(np.pad([2.0, -1], (0, side - 2)))
stiffness = np.kron(bend, np.eye(side)) + np.kron(np.eye(side), bend)
transition = linalg.expm(step * np.block([[0 * one, one], [-stiffness, -0.03 * one]]))
push = linalg.inv(one + 20 * stiffness)  # smooth gusts
sensors = np.array([[3, 4], [4, 11], [8, 7], [11, 2], [12, 12], [7, 14]])
system = LinearSystem(
    transition, np.eye(2 * cells)[sensors @ [side, 1]], linalg.block_diag(0 * one, push @ push), 0.01 * np.eye(6)
)

basis = np.kron(np.eye(2), pyramid_basis((side, side), level=2))  # for heights and velocities
tracker, state = ReducedOrderFilter(system, basis, steps=150), np.zeros(2 * cells)
for _ in range(150):
    state = transition @ state + np.append(np.zeros(cells), push @ rng.normal(size=cells))
    tracker.step(system.output @ state + 0.1 * rng.normal(size=6))

panels = {
    "truth": state,
    f"from {basis.shape[1]} of {2 * cells} states": tracker.lifted(),
    "sigma": np.diag(tracker.covariance) ** 0.5,
}
figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for panel, (title, values) in zip(axes, panels.items(), strict=True):
    figure.colorbar(panel.imshow(values[:cells].reshape(side, side)))
    panel.plot(*sensors.T[::-1], "r+")
    panel.set_title(title)
figure.savefig("membrane.png")
