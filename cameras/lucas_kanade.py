"""Subpixel registration by one Gauss-Newton step on the brightness difference (Lucas and Kanade 1981).

To first order, the difference of two images is their gradient times the shift between them. Least squares over a
window gives that shift.
"""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray


class PatchShifts(NamedTuple):
    """The step for each of several patches.

    Attributes
    ----------
    shifts : (patches, 2), in pixels, along the two axes of the gradients.
    structure : (patches, 2, 2); the structure tensor, which is the shift's precision for a noise of 1.
    residual : the sum of the squared differences that the shift leaves unexplained.
    """

    shifts: FloatArray
    structure: FloatArray
    residual: FloatArray


def shift_along_line(gradient_times_difference: FloatArray, gradient_squared: FloatArray, ridge: float) -> FloatArray:
    """Return the step along one known direction, such as the epipolar line, from two sums over each pixel's window.

    It is limited to one pixel, beyond which the linearization fails. `ridge` keeps windows without texture still.
    """
    return (gradient_times_difference / (gradient_squared + np.float32(ridge))).clip(-1, 1)


def patch_shifts(
    gradients: FloatArray, difference: FloatArray, ridge: float, nuisances: FloatArray | None = None
) -> PatchShifts:
    """Return the step in both directions. `gradients` is (patches, 2, pixels), and `difference` (patches, pixels).

    `nuisances` is (patches, count, pixels): other causes of the difference, such as a change of contrast. They are
    fitted with the shift, and then eliminated. `ridge` keeps patches without texture still.
    """
    columns = np.concatenate([gradients, difference[:, None], *([] if nuisances is None else [nuisances])], axis=1)
    sums = (columns @ columns.swapaxes(1, 2)).astype(float) + ridge * np.eye(columns.shape[1])
    if nuisances is not None:
        sums = sums[:, :3, :3] - sums[:, :3, 3:] @ np.linalg.solve(sums[:, 3:, 3:], sums[:, 3:, :3])
    structure, right_side = sums[:, :2, :2], sums[:, :2, 2]
    shifts = np.linalg.solve(structure, right_side[..., None])[..., 0]
    return PatchShifts(shifts, structure, sums[:, 2, 2] - np.sum(right_side * shifts, axis=1))


def shifts_between(first: FloatArray, second: FloatArray, ridge: float) -> PatchShifts:
    """Return the step, across and then down, between two stacks of patches of the shape (patches, side, side).

    The gradient is the mean of both patches' central differences, so their outermost pixels serve only for that.
    """
    both, inner = first + second, (first.shape[1] - 2) * (first.shape[2] - 2)
    gradients = np.stack([both[:, 1:-1, 2:] - both[:, 1:-1, :-2], both[:, 2:, 1:-1] - both[:, :-2, 1:-1]], axis=1) / 4
    return patch_shifts(gradients.reshape(-1, 2, inner), (first - second)[:, 1:-1, 1:-1].reshape(-1, inner), ridge)
