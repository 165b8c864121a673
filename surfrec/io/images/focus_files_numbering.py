"""Put a stack's files in order by the numbers in their names, and notice what those numbers give away."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from surfrec.exceptions import InputError, warn
from surfrec.io.files import some_of

_NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?")
_UNEVEN = 0.4  # of the usual step, by which one may differ through rounding


def in_numbered_order(images: Sequence[Path]) -> list[Path]:
    """Return the images that are named alike but for their numbers. They come in natural order."""
    patterns = [_NUMBER.sub("#", image.stem.casefold()) + image.suffix.casefold() for image in images]
    usual, count = Counter(patterns).most_common(1)[0]
    if count <= len(images) / 2 or count < 3:
        return list(images)
    folder, frames = images[0].parent, [image for image, each in zip(images, patterns, strict=True) if each == usual]
    if others := [image.name for image in images if image not in frames]:
        warn(f"{folder}: left out, as they are not named like the frames: {some_of(others)}.")

    fields = [
        texts for texts in zip(*(_NUMBER.findall(frame.stem) for frame in frames), strict=True) if len(set(texts)) > 1
    ]
    if len(fields) > 1 and math.prod(len(set(texts)) for texts in fields) == count:
        raise InputError(
            f"{folder}: two numbers count in its names, as in {frames[0].name} and {frames[-1].name}. It holds several "
            "channels or several stacks. Put each in a folder of its own."
        )
    if len(fields) != 1:
        return frames
    numbers = _as_numbers(fields[0])
    frames, steps = [frames[k] for k in np.argsort(numbers, kind="stable")], np.diff(np.sort(numbers))
    if (is_uneven := np.abs(steps - np.median(steps)) > _UNEVEN * np.median(steps)).any():
        before, after = frames[is_uneven.argmax() :][:2]
        warn(
            f"{folder}: the numbers leap from {before.name} to {after.name}. "
            "If a frame is missing, all heights beyond it are off by a step."
        )
    return frames


def _as_numbers(texts: Sequence[str]) -> np.ndarray:
    """A dash before every number is no minus, and a point after the same digits may only part two counts."""
    numbers = np.array(texts, float)
    numbers = -numbers if all(text.startswith("-") for text in texts) else numbers
    wholes, _, fractions = zip(*(text.partition(".") for text in texts), strict=True)
    if len(set(wholes)) == 1 and all(fractions) and (np.diff(np.sort(counts := np.array(fractions, float))) == 1).all():
        return counts
    return numbers
