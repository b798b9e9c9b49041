"""The one exception type and the one warning type of the library."""

from collections.abc import Iterator
from contextlib import contextmanager

__all__ = ["MlanError", "MlanWarning", "NoDetectionError"]


class MlanError(ValueError):
    """A refusal. The message names the input, the cause and what to do."""


class NoDetectionError(MlanError):
    """The portrait is readable, but holds no significant pulse."""


class MlanWarning(UserWarning):
    """There is a result, and a reason to look at it before trusting it."""


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the name of a file in front of any refusal or system error raised inside."""
    try:
        yield
    except MlanError as error:
        if str(error).startswith(f"{source}: "):
            raise
        raise type(error)(f"{source}: {error}") from None
    except OSError as error:
        raise MlanError(f"{source}: {error.strerror or error}") from None
