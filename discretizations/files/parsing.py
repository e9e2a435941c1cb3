"""Numbers out of text and bytes. No count that a file claims is believed before its data is seen."""

from __future__ import annotations

import io

import numpy as np
from numpy.typing import DTypeLike

from hilbertvi.discretizations.files.stored import DamagedError
from hilbertvi.spaces.validation import Array

INTEGER_CHARACTERS = b"0123456789+- \t\r\n"
REAL_CHARACTERS = INTEGER_CHARACTERS + b".eEnNaAiIfF"
END_OF_LINE = -(2**52)  # stands for a line break among the numbers, and is exact as a float


def text_of(raw: bytes) -> str:
    """With Unix line ends. A byte that is not UTF-8, as in an old comment, becomes a visible escape."""
    return io.TextIOWrapper(io.BytesIO(raw), "utf-8-sig", "backslashreplace").read()


def numbers_in(text: bytes, integers: bool = False) -> Array:
    if strange := text.translate(None, INTEGER_CHARACTERS if integers else REAL_CHARACTERS):
        raise DamagedError(f"it has {text_of(strange[:20])!r} among {'whole ' if integers else ''}numbers")
    kind = np.int64 if integers else np.float64
    if not text or text.isspace():
        return np.zeros(0, kind)
    try:
        return np.fromstring(text, kind, sep=" ")
    except (ValueError, DeprecationWarning):
        raise DamagedError("it has a malformed number") from None


def numbers_at(raw: bytes, start: int, count: int, dtype: DTypeLike) -> Array:
    """A view of the bytes."""
    if not 0 <= count * np.dtype(dtype).itemsize <= len(raw) - start:
        raise DamagedError(f"it claims {count:,} values where fewer follow")
    return np.frombuffer(raw, dtype, count, start)


def run_length(values: Array, start: int, stride: int, columns: slice, most: int) -> int:
    """How many records of `stride` values, at most `most`, agree with the first in these columns."""
    most = min(most, (len(values) - start) // stride) if stride > 0 else 0
    if most < 1:
        raise DamagedError("a list of cells or nodes ends too early")
    keys, count = values[start : start + most * stride].reshape(most, stride)[:, columns], 1
    while count < most:
        differs = (keys[count : 8 * count] != keys[0]).any(axis=1)
        if differs.any():
            return count + int(differs.argmax())
        count *= 8
    return most
