"""Array types, the checks on users' arrays, and small helpers for arrays."""

import ctypes
import math
import sys
import threading
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from surfrec.exceptions import InputError

# The names say what an array holds. NumPy's stubs lose track of that through most arithmetic.
FloatArray = NDArray[Any]
IntArray = NDArray[Any]
BoolArray = NDArray[Any]
Single = np.float32  # for a kernel whose loop one double would slow

# NumPy parses an array's header with `ast`, which Python 3.11 lets two threads corrupt for each other.
_header_lock = threading.Lock()


def as_floats(values: ArrayLike, name: str, dtype: type = np.float64) -> FloatArray:
    """Return a contiguous copy in which masked and infinite values are NaN."""
    try:
        source: Any = np.ma.asarray(values)
        if source.dtype.kind == "c":
            raise TypeError("they are complex")
        array: FloatArray = np.array(source.data, dtype=dtype, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers: {error}") from None
    array[np.isinf(array) if source.mask is np.ma.nomask else np.isinf(array) | source.mask] = np.nan
    return array


def read_only(array: np.ndarray) -> np.ndarray:
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def read_npy(file: IO[bytes], max_bytes: float = math.inf, *, mapped: bool = False) -> np.ndarray:
    """Read the next array of an open file, on any thread. One that claims over `max_bytes` takes no memory.

    Of one that is `mapped`, only the parts that are used are ever read.
    """
    with _header_lock:
        major = np.lib.format.read_magic(file)[0]
        read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, is_fortran, kind = read_header(file)
    size = math.prod(shape) * kind.itemsize
    data: np.ndarray
    if mapped and size:
        start = file.tell()
        data = np.asarray(np.memmap(file, np.uint8, "c", start, size))  # type: ignore[call-overload]
        file.seek(start + size)
    elif size > max_bytes or file.readinto(data := np.empty(size, np.uint8)) != size:  # type: ignore[attr-defined]
        raise ValueError("an array claims more than its file holds")
    return data.view(kind).reshape(shape, order="F" if is_fortran else "C")


def map_npy(path: Path | str) -> np.ndarray:
    """Open an array that stays in its file, on any thread."""
    with _header_lock:
        return np.load(path, mmap_mode="r", allow_pickle=False)


def release_freed_memory() -> None:
    """Hand back what freed arrays left in the heap. glibc keeps that, where the large arrays to come cannot use it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def robust_sigma(values: FloatArray) -> float:
    """Return 1.4826 times the median absolute value: a standard deviation about zero that ignores outliers."""
    return 1.4826 * float(np.median(np.abs(values))) if values.size else 0.0


def nearest_round(wanted: float) -> float:
    """Return 1, 2 or 5 times a power of ten: whichever is nearest by ratio."""
    decade = 10.0 ** math.floor(math.log10(wanted))
    return decade * min((1, 2, 5, 10), key=lambda step: abs(math.log(step * decade / wanted)))


def size_text(shape: tuple[int, ...]) -> str:
    """Width × height, as people quote the size of an image."""
    return f"{shape[1]} × {shape[0]}"


def enclosed(measured: BoolArray) -> BoolArray:
    """Return the measured cells and the voids that they surround, bridging scattered data's usual spacing."""
    from scipy import ndimage

    distance = ndimage.distance_transform_edt(~measured)
    side = max(4 * round((measured.size / max(measured.sum(), 1)) ** 0.5), 4)
    density = np.median(ndimage.uniform_filter(measured.astype(np.float32), side)[measured]) if measured.any() else 1
    reach = 1.5 / density**0.5 if density < 0.8 else 0
    grown = ndimage.binary_fill_holes(distance <= reach)
    return grown if grown.all() else measured | (ndimage.distance_transform_edt(grown) > reach)


def set_fields(frozen: object, **values: Any) -> None:
    """Set the fields of a frozen dataclass while it is being constructed, once they are checked."""
    for name, value in values.items():
        object.__setattr__(frozen, name, value)
