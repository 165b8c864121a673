"""A real stereo pair becomes depth, with a sigma at every pixel."""

import matplotlib.pyplot as plt
from skimage.data import stereo_motorcycle

import surfrec
from surfrec import cameras

left, right, _ = stereo_motorcycle()
calibration = cameras.StereoCalibration(focal=994.978, baseline=0.193, offset=31.086, unit="m")
surface = surfrec.reconstruct(cameras.Stereo(left, right, calibration))

figure, (depth, sigma) = plt.subplots(1, 2, figsize=(12, 3.8), layout="constrained")
figure.colorbar(depth.imshow(surface.mean, "viridis_r", vmax=5), label="depth (m)")
figure.colorbar(sigma.imshow(surface.sigma, "inferno", "log", vmax=1), label="sigma (m)")
figure.savefig("stereo_pair.png")
