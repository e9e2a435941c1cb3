"""Refuses at once what could only end by exhausting memory."""

import os
import sys

MAX_CELLS = 2**27  # which take 13 GB, at 100 bytes each
MAX_COMPONENTS = 81  # of a field: as many as a tensor of order four has in 3D
MAX_DEGREE = 16  # which has 969 nodes in each tetrahedron
MAX_QUADRATURE_DEGREE = 80  # which has 69,000 points in each tetrahedron
MAX_LINE_DEGREE = 512  # on intervals, where the work on a cell grows as its cube
MAX_LINE_QUADRATURE_DEGREE = 3 * MAX_LINE_DEGREE  # for a product of three functions


class TooLargeError(ValueError):
    """It would not fit in memory."""


def max_degree(dim: int) -> int:
    return MAX_LINE_DEGREE if dim == 1 else MAX_DEGREE


def available_bytes() -> int:
    """The machine's memory, or this process's limit if that is lower."""
    if sys.platform == "win32":
        return 2**34
    import resource

    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return total if limit == resource.RLIM_INFINITY else min(total, limit)


def require_cell_count(count: int) -> None:
    if count > MAX_CELLS:
        raise TooLargeError(f"a mesh of {count:,} cells is beyond the limit of {MAX_CELLS:,}; use fewer cells")
    require_memory(f"a mesh of {count:,} cells", 100 * count)


def require_memory(what: str, size: float, remedy: str = "use fewer cells or a lower degree") -> None:
    if size > (room := available_bytes()):
        raise TooLargeError(
            f"{what} needs at least {size / 2**30:,.1f} GiB, and there are {room / 2**30:.1f}; {remedy}"
        )
