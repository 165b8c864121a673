"""An alias of `surfrec.exceptions`, for programs that import it by this released name."""

from surfrec.exceptions import InputError, NothingSeenError, SurfrecWarning, warn

__all__ = ["InputError", "NothingSeenError", "SurfrecWarning", "warn"]
