"""The errors and warnings that jaxopf raises on purpose."""


class InputError(ValueError):
    """A file or an argument cannot be used. Its one-line message gives the place, cause and fix."""


class InputWarning(UserWarning):
    """The input was used, but a part of it was ignored or is doubtful."""


def brief(value: object) -> str:
    """Return the repr of a value on one line, cut short to fit in an error message."""
    return " ".join(repr(value).split())[:60]
