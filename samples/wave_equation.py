"""Aalto's damped string: the full, the reduced-order and a naive coarse filter (his Figure 1)."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import linalg

from surfrec.dynamics import LinearSystem, ReducedOrderFilter

STEP, DAMPING = 0.01, 0.4


def string(nodes):
    """Linear elements and implicit Euler. The state is position and velocity; the metric is their energy."""
    x, h = np.arange(1, nodes + 1) / (nodes + 1), 1 / (nodes + 1)
    stiffness, mass = (linalg.toeplitz(np.pad(band, (0, nodes - 2))) for band in ([2 / h, -1 / h], [2 * h / 3, h / 6]))
    one, zero = np.eye(nodes), np.zeros((nodes, nodes))
    transition = linalg.inv(
        np.eye(2 * nodes) - STEP * np.block([[zero, one], [-linalg.solve(mass, stiffness), -DAMPING * one]])
    )
    inputs = np.column_stack([(1 - x) * np.sin(np.pi * x), 7 * x**2 * (1 - x), np.sin(6 * np.pi * x) ** 2 / x])
    inputs = np.vstack([0 * inputs, inputs])
    sensors = np.array([1.4 / (x + 1) ** 0.7, 1 / (2 - x) ** 0.3]) @ mass
    forcing = STEP * inputs @ np.diag([1, 1, 0.25]) @ inputs.T
    return LinearSystem(
        transition, np.hstack([sensors, 0 * sensors]), forcing, np.diag([0.3, 0.15])
    ), linalg.block_diag(stiffness, mass)


def hats(coarse, fine=65):
    """The coarse mesh's functions on the fine one."""
    distance = np.subtract.outer(np.arange(1, fine + 1) * (coarse + 1) / (fine + 1), np.arange(1, coarse + 1))
    return np.kron(np.eye(2), np.maximum(1 - np.abs(distance), 0))


def excess(coarse, system, metric):
    """The expected squared distance between the reduced-order estimate and the full one."""
    reduced = ReducedOrderFilter(system, hats(coarse), metric=metric, steps=2000)
    return np.sum(metric * (reduced.covariance - system.steady_covariance()))


if __name__ == "__main__":
    system, metric = string(65)
    filters = {
        "full": (ReducedOrderFilter(system, np.eye(130), stationary=True), np.eye(130)),
        "reduced-order": (ReducedOrderFilter(system, hats(5), metric=metric, steps=2000), np.eye(130)),
        "naive coarse": (ReducedOrderFilter(string(5)[0], np.eye(10), stationary=True), hats(5)),
    }
    rng, state = np.random.default_rng(1), np.zeros(130)
    for push in rng.multivariate_normal(np.zeros(130), system.forcing, 2000):
        state = system.transition @ state + push
        seen = system.output @ state + np.sqrt(np.diag(system.noise)) * rng.normal(size=2)
        for each, _ in filters.values():
            each.step(seen)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    x = np.linspace(0, 1, 67)
    left.plot(x, np.pad(state[:65], 1), "k", label="truth")
    for (name, (each, to_fine)), style in zip(filters.items(), ("-", "--", ":"), strict=True):
        left.plot(x, np.pad((to_fine @ each.lifted())[:65], 1), style, label=name)
    left.set(xlabel="x", ylabel="position")
    left.legend()
    sizes = np.array([2, 5, 10])
    right.loglog(1 / (sizes + 1), [excess(size, system, metric) for size in sizes], "x-")
    right.set(xlabel="coarse mesh size h", ylabel="squared distance from the full filter")
    figure.savefig("wave_equation.png")
