"""What a user's function mentions."""

from types import CodeType


def names_in_code(code: CodeType) -> list[str]:
    """The globals and attributes that it names, with those of the functions inside it."""
    inner = (name for constant in code.co_consts if isinstance(constant, CodeType) for name in names_in_code(constant))
    return sorted({*code.co_names, *inner})
