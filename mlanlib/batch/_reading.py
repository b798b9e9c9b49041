"""A band's portraits and subintegrations, read afresh on each pass so that memory stays flat."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

from ..errors import MlanError, MlanWarning
from ..io.psrfits import Archive
from ..portrait import Portrait
from ._entries import Entry
from ._job import adjust

UNUSABLE = "no template was built: none of the archives could be used"


class Watcher:
    """Hears how a build goes. This one turns each message into a warning."""

    def tell(self, label: str, messages: Iterable[str]) -> None:
        """``label`` is error, skipped or warning."""
        for message in messages:
            warnings.warn(message, MlanWarning, stacklevel=2)

    def found(self, nbands: int) -> None:
        """Called once the bands are known, and before any is built."""

    def progress(self, entries: Sequence[Entry]) -> Iterable[Entry]:
        """Wraps each pass through the entries."""
        return entries


class Portraits:
    """Those of ``entries`` that can be used. The first pass finds out which, and says so."""

    def __init__(self, entries: Sequence[Entry], watcher: Watcher, quiet: bool = False) -> None:
        self.entries = entries
        self._watcher = watcher
        self._quiet = quiet
        self._passes = 0

    def __iter__(self) -> Iterator[Portrait]:
        usable = []
        errors = []
        doubts: list[str] = []
        for entry in self._watcher.progress(self.entries):
            try:
                whole = entry.read()
            except MlanError as error:
                errors.append(str(error))
                continue
            # An average that is too smeared to build on is no failure.
            if any(getattr(doubt, "gross", False) for doubt in whole.warnings):
                doubts += map(entry.left_out, whole.warnings)
                continue
            doubts += [f"{entry.name}: {doubt}" for doubt in whole.warnings]
            usable.append(entry)
            yield whole.portrait
        if not self._quiet:
            self._watcher.tell("warning", [] if self._passes else doubts)
            self._watcher.tell("error", errors)
        self.entries = usable
        self._passes += 1
        if not usable:
            raise MlanError(UNUSABLE)


class SubintPortraits(Sequence[Portrait]):
    """The subintegrations of the archives that have several, each read when it is asked for."""

    def __init__(self, portraits: Portraits, dm: float | None, stack: ExitStack) -> None:
        self._portraits = portraits
        self._dm = dm
        self._stack = stack
        self._open: dict[Entry, Archive] = {}

    def _entries(self) -> list[Entry]:
        return [entry for entry in self._portraits.entries if entry.rows > 1]

    def __len__(self) -> int:
        return sum(entry.rows for entry in self._entries())

    def __getitem__(self, index: Any) -> Any:
        for entry in self._entries():
            if index < entry.rows:
                if entry not in self._open:
                    self._stack.close()
                    self._open = {entry: self._stack.enter_context(Archive(entry.name))}
                return adjust(self._open[entry][index], self._dm).portrait
            index -= entry.rows
        raise IndexError(index)
