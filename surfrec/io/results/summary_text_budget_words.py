"""The error budget in words, and what would help most."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from surfrec.io.files import some_of

_BETTER_DATA = "measuring more precisely, or more often"
_FILLING = "measuring the places that have no data"
_MORE_IMAGES = "further images, from other places or in other light"
_SOME_POINTS = "to add precisely surveyed points, as far apart as the site allows and in its middle"
_MANY_POINTS = "more surveyed points, spread over the whole area"

_CAUSES = {  # each one's name, and its remedy
    "noise": ("Noise, and detail that is too fine for the data", _BETTER_DATA),
    "gaps": ("Gaps, where nothing was measured", _FILLING),
    "neighbours": ("Error that neighbouring pixels share", _MORE_IMAGES),
    "pattern": ("Broad patterns of error", _SOME_POINTS),
    "view": ("Error that each view has as a whole", _MORE_IMAGES),
    "bias": ("Error that all views have in common", "a calibrated sensor, or photographs from nearer by"),
    "field": ("Smooth error", _MANY_POINTS),
    "false_relief": ("False relief, such as vegetation", _MANY_POINTS),
    "offset": ("Overall height", _SOME_POINTS),
    "tilt": ("Tilt", _SOME_POINTS),
    "shift": ("Sideways position", _SOME_POINTS),
    "turn": ("Turn about the vertical", _SOME_POINTS),
    "scale": ("Overall size", _SOME_POINTS),
    "relief": ("Scale of the heights", _SOME_POINTS),
    "rig": ("The two cameras' alignment", "a new calibration of the rig, or a few measured distances"),
    "bend": ("Bending, as by a lens", _SOME_POINTS),
}
_NEGLIGIBLE = 0.005

Shares = Sequence[Mapping[str, Any]]  # as `describe_budget` gives them


def budget_rows(budget: Shares) -> list[tuple[str, float]]:
    """Return the name and the share of each cause. Shared errors that round to nothing are summed."""
    rows, slight = [], 0.0
    for each in budget:
        if each["share"] >= _NEGLIGIBLE or each["cause"] in ("noise", "gaps"):
            rows.append((_name_of(each), each["share"]))
        else:
            slight += each["share"]
    if slight:
        rows.append(("All other shared errors", slight))
    return rows


def best_remedy(budget: Shares) -> str:
    """Say what would help most. One remedy may serve several causes."""
    shares: Counter[str] = Counter()
    for each in budget:
        shares[_words_for(each["cause"])[1]] += each["share"]
    remedy, share = shares.most_common(1)[0]
    return f"What would help most is {remedy}. That acts on {share:.0%} of sigma."


def _name_of(entry: Mapping[str, Any]) -> str:
    name = _words_for(entry["cause"])[0]
    return f"{name} ({some_of(entry['sources'])})" if entry["sources"] else name


def _words_for(cause: str) -> tuple[str, str]:
    """A camera may name modes of its own."""
    return _CAUSES.get(cause, (f"The error “{cause.replace('_', ' ')}”", _SOME_POINTS))
