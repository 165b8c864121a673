"""Find how a pair lies before it is matched: the direction of its baseline, and its vertical parallax.

A match at low resolution, and patches around it, suffice for a pair that is nearly rectified. Where little matches or
the parallax is large, SIFT features align the rows first, and show whether the images have a scene in common at all.
"""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._threads import in_parallel
from surfrec.cameras.mvs.costs import standard_colours, to_standard_contrast
from surfrec.cameras.mvs.rectification import Pair
from surfrec.cameras.mvs.rectified import Shown, match_at_low_resolution
from surfrec.cameras.mvs.vertical_parallax import VerticalParallax, measure_vertical_parallax, parallax_of_features

# The tone curve before matching, set by hand.
_GAMMA = 0.8
_BLACK_LEVEL = 5  # grey levels added first, so that noise in the darkest pixels is not magnified

# Set by hand.
_WELL_MATCHED = 0.3  # the fraction that matches at low resolution, above which the baseline's direction is clear
_ADVANTAGE = 1.5  # times as many pixels must match along columns for the baseline to count as vertical
_FAR_MORE_PARALLAX = 3  # times the parallax of a vertical baseline, which rules a horizontal one out
_PATCH_REACH = 2.0  # pixels of parallax, beyond which patches alone may not have found all of it


class AlignedPair(NamedTuple):
    """A pair that is turned so that its baseline is horizontal. `parallax` is yet to be removed from `right`."""

    left: FloatArray
    right: FloatArray
    shown: Shown  # once the parallax is removed
    coarse: FloatArray  # disparities at a resolution that is lower by the `factor`
    factor: int
    quarter_turns: int
    parallax: VerticalParallax
    shares_features: bool = False  # features were looked for, and enough of them lie on corresponding rows

    @property
    def matched_fraction(self) -> float:
        return float(np.isfinite(self.coarse).mean())


def align_rows(pair: Pair, *, may_be_vertical: bool) -> AlignedPair:
    """Align a pair along its stated baseline or, if that `may_be_vertical`, along the one that suits it better."""
    stated = _aligned_by_patches(pair, pair.quarter_turns)
    if not may_be_vertical or stated.matched_fraction > _WELL_MATCHED:
        return _aligned_by_features(stated)
    turned = _aligned_by_patches(pair, 1)
    if turned.matched_fraction > max(_WELL_MATCHED, _ADVANTAGE * stated.matched_fraction):
        return _aligned_by_features(turned)
    stated, turned = _aligned_by_features(stated), _aligned_by_features(turned)
    return turned if _is_vertical(stated, turned) else stated


def _is_vertical(along_rows: AlignedPair, along_columns: AlignedPair) -> bool:
    """Tell the baseline's direction, by the features if they show it. In doubt it is horizontal, as most rigs are."""
    if along_rows.shares_features and along_columns.shares_features:
        # A flat scene can be aligned either way, with its disparity taken for parallax.
        return along_rows.parallax.typical > _FAR_MORE_PARALLAX * along_columns.parallax.typical
    if along_rows.shares_features or along_columns.shares_features:
        return along_columns.shares_features
    return along_columns.matched_fraction > _ADVANTAGE * along_rows.matched_fraction


def _aligned_by_patches(pair: Pair, quarter_turns: int) -> AlignedPair:
    left, right = in_parallel(lambda image: _toned(np.rot90(image, quarter_turns)), (pair.left, pair.right))
    shown = pair.shown and (np.rot90(pair.shown[0], quarter_turns), np.rot90(pair.shown[1], quarter_turns))
    coarse, factor = match_at_low_resolution(left, right, shown)
    parallax = measure_vertical_parallax(left, right, coarse, factor)
    return AlignedPair(left, right, shown, coarse, factor, quarter_turns, parallax)


def _aligned_by_features(pair: AlignedPair) -> AlignedPair:
    """Start again from the features' parallax, if the pair is in doubt and more of it matches then."""
    if pair.matched_fraction > _WELL_MATCHED and pair.parallax.largest < _PATCH_REACH:
        return pair
    rough = parallax_of_features(pair.left, pair.right)
    if rough is None:
        return pair
    if rough.largest < _PATCH_REACH:
        return pair._replace(shares_features=True)
    shown = rough.shown_once_removed(pair.shown, pair.left.shape[:2])
    coarse, _ = match_at_low_resolution(pair.left, rough.removed_from(pair.right), shown)
    if np.isfinite(coarse).mean() < pair.matched_fraction:
        return pair
    parallax = measure_vertical_parallax(pair.left, pair.right, coarse, pair.factor, rough)
    return pair._replace(shown=shown, coarse=coarse, parallax=parallax, shares_features=True)


def _toned(image: FloatArray) -> FloatArray:
    """Apply a gamma that lifts the shadows a little, so that edges count in them too."""
    colours = standard_colours(image)
    colours += np.float32(_BLACK_LEVEL - min(colours.min(), 0))
    np.log(colours, out=colours)  # a power is several times slower
    colours *= np.float32(_GAMMA)
    return to_standard_contrast(np.exp(colours, out=colours))
