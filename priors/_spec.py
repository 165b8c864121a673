"""Priors as text, for the command line, and as plain data, for files."""

from dataclasses import fields
from typing import Any

import numpy as np

from surfrec.errors import InputError
from surfrec.priors import Auto, Exponential, Matern, Prior, SelfAffine, Spectrum

_KINDS: dict[str, Any] = {
    "auto": Auto,
    "exponential": Exponential,
    "matern": Matern,
    "self-affine": SelfAffine,
    "spectrum": Spectrum,
}


def parse_prior(text: str) -> Prior | Auto:
    """Read `kind` or `kind:name=value,name=value`."""
    kind, _, settings = (part.strip().lower() for part in text.partition(":"))
    kind = {"matérn": "matern", "selfaffine": "self-affine", "power-law": "self-affine"}.get(kind, kind)
    if kind not in _KINDS or kind == "spectrum":
        raise InputError(f"{text!r} is no prior. Use auto, exponential, matern or self-affine.")
    names, values = [field.name for field in fields(_KINDS[kind])], {}
    for setting in filter(str.strip, settings.split(",")):
        name, _, value = (part.strip() for part in setting.partition("="))
        try:
            values[name] = float(value)
        except ValueError:
            name = ""
        if name not in names:
            raise InputError(
                f"{setting!r} in the prior is not name=number with a name of {', '.join(names)}."
            )
    return _KINDS[kind](**values)


def prior_to_data(prior: Prior | Auto) -> dict[str, Any]:
    kind = next((name for name, known in _KINDS.items() if type(prior) is known), None)
    if kind is None:  # a user's own class is kept as its spectrum
        assert isinstance(prior, Prior)
        return prior_to_data(Spectrum.from_function(prior._radial_spectrum, aspect=prior.aspect))
    return {"kind": kind} | {
        item.name: np.asarray(getattr(prior, item.name)).tolist() for item in fields(prior)
    }


def prior_from_data(data: dict[str, Any]) -> Prior | Auto:
    return _KINDS[data["kind"]](**{name: value for name, value in data.items() if name != "kind"})
