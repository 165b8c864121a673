"""Diffusion under correlated noise: the branch-point locus of Arbelaiz et al. (their Figure 4)."""

import matplotlib.pyplot as plt
import numpy as np

from surfrec.lines import Locality

ratios = np.linspace(0, 2, 80)  # of the noise's correlation length to the information length, which is 1 here
plants = [Locality((0, -1), forcing=2, noise=1, noise_length=ratio) for ratio in ratios]
points = np.array([plant.branch_points for plant in plants])

figure, (locus, decay, error) = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
figure.colorbar(locus.scatter(points.real, points.imag, 8, np.repeat(ratios, 4)), label="Π")
locus.set(xlabel="real part", ylabel="imaginary part", title="branch points")
decay.plot(ratios, [plant.decay_rate for plant in plants])
decay.set(xlabel="Π", title="decay rate of the gain")
error.plot(ratios, [plant.error_variance for plant in plants])
error.set(xlabel="Π", title="error variance")
figure.savefig("branch_points.png")
