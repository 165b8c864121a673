"""Priors as text, for the command line, and as plain data, for files."""

from dataclasses import MISSING, fields, replace
from typing import Any

import numpy as np

from surfrec.exceptions import InputError
from surfrec.priors import Auto, Exponential, Matern, Prior, SelfAffine, Spectrum
from surfrec.priors._base import PriorSum

_KINDS: dict[str, Any] = {
    "auto": Auto,
    "exponential": Exponential,
    "matern": Matern,
    "self-affine": SelfAffine,
    "spectrum": Spectrum,
}


def parse_prior(text: str) -> Prior | Auto:
    return parse_spec(text, {name: kind for name, kind in _KINDS.items() if kind is not Spectrum}, "prior")


def parse_spec(text: str, kinds: dict[str, Any], what: str) -> Any:
    """Read `kind` or `kind:name=value,name=value` into one of some dataclasses."""
    kind, _, settings = (part.strip().lower() for part in text.partition(":"))
    kind = {"matérn": "matern", "selfaffine": "self-affine", "power-law": "self-affine"}.get(kind, kind)
    if kind not in kinds:
        raise InputError(f"{text!r} names no {what}. Use one of {', '.join(kinds)}.")
    names, values = [field.name for field in fields(kinds[kind])], {}
    for setting in filter(str.strip, settings.split(",")):
        name, _, value = (part.strip() for part in setting.partition("="))
        try:
            values[name] = float(value)
        except ValueError:
            name = ""
        if name not in names:
            raise InputError(f"{setting!r} in the {what} is not name=number with a name of {', '.join(names)}.")
    if missing := [each.name for each in fields(kinds[kind]) if each.default is MISSING and each.name not in values]:
        raise InputError(f"the {what} {kind} needs {' and '.join(missing)}, as in {kind}:{missing[0]}=1.")
    return kinds[kind](**values)


def prior_to_data(prior: Prior | Auto) -> dict[str, Any]:
    if isinstance(prior, PriorSum):
        return {"kind": "sum", "aspect": prior.aspect, "parts": [prior_to_data(part) for part in prior.parts]}
    kind = next((name for name, known in _KINDS.items() if type(prior) is known), None)
    if kind is None:  # a user's own class is kept as its spectrum
        assert isinstance(prior, Prior)
        radial = Spectrum.from_function(lambda k: prior.spectrum(k, 0.0) / prior.aspect, aspect=prior.aspect)
        return prior_to_data(radial)
    return {"kind": kind} | {item.name: np.asarray(getattr(prior, item.name)).tolist() for item in fields(prior)}


def prior_from_data(data: dict[str, Any]) -> Prior:
    """Undo `prior_to_data` for a stored prior, which is always complete."""
    if data["kind"] == "sum":
        return PriorSum(tuple(map(prior_from_data, data["parts"])), aspect=data["aspect"])
    return _KINDS[data["kind"]](**{name: value for name, value in data.items() if name != "kind"})


def stretched(prior: Prior, east: float, north: float) -> Prior:
    """Return a stored prior for distances that are measured this many times as long."""
    changes: dict[str, Any] = {"aspect": prior.aspect * north / east}
    if isinstance(prior, PriorSum):
        return replace(prior, parts=tuple(stretched(part, east, north) for part in prior.parts), **changes)
    if isinstance(prior, Spectrum):
        return replace(prior, wavenumbers=prior.wavenumbers / east, power=prior.power * east**2, **changes)
    return replace(prior, **changes | {"length": prior_to_data(prior)["length"] * east})
