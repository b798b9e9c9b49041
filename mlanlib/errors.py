"""The library's one exception type, with its two special cases, and its one warning type."""

import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

__all__ = ["CalibratorError", "MlanError", "MlanWarning", "NoDetectionError"]

# Hold this lock while changing Python's warning filters, or PINT's settings or log. All threads
# share those, and two that changed them at once would each restore the other's values.
TURN = threading.RLock()


class MlanError(ValueError):
    """A refusal. The message names the input, the cause and what to do."""


class NoDetectionError(MlanError):
    """The portrait is readable, but holds no significant pulse."""


class CalibratorError(MlanError):
    """The file is a calibrator scan. The commands skip it, and do not count it as a failure."""


class MlanWarning(UserWarning):
    """There is a result, and a reason to look at it before trusting it."""


def is_our_bug(error: Exception) -> bool:
    """Whether a line of ours raised it, and it is no missing entry or bad value of some input."""
    where = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
    from_input = isinstance(error, KeyError | ValueError | ArithmeticError | OSError)
    return where.is_relative_to(Path(__file__).parent) and not from_input


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the name of a file in front of any refusal or system error raised inside."""
    try:
        yield
    except MlanError as error:
        if str(error).startswith(f"{source}: "):
            raise
        raise type(error)(f"{source}: {error}") from error.__cause__
    except OSError as error:
        raise MlanError(f"{source}: {error.strerror or error}") from error
