"""An alias of `surfrec.geometry.pinhole`, for programs that import it by this released name."""

from surfrec.geometry.pinhole import Pinhole

__all__ = ["Pinhole"]
