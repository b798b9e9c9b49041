"""A band's portraits and subintegrations, read afresh on each pass so that memory stays flat."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

from ..errors import MlanError, MlanWarning
from ..io.psrfits import Archive
from ..portrait import Portrait
from ._job import adjust
from ._sources import Source

UNUSABLE = "no template was built: none of the archives could be used"


class Watcher:
    """Hears how a build goes. This one turns each message into a warning."""

    def tell(self, label: str, messages: Iterable[str]) -> None:
        """``label`` is error, skipped or warning."""
        for message in messages:
            warnings.warn(message, MlanWarning, stacklevel=2)

    def found(self, nbands: int) -> None:
        """Called once the bands are known, and before any is built."""

    def progress(self, sources: Sequence[Source]) -> Iterable[Source]:
        """Wraps each pass through the sources."""
        return sources


class Portraits:
    """Those of ``sources`` that can be used. The first pass finds out which, and says so."""

    def __init__(self, sources: Sequence[Source], watcher: Watcher, quiet: bool = False) -> None:
        self.sources = sources
        self._watcher = watcher
        self._quiet = quiet
        self._passes = 0

    def __iter__(self) -> Iterator[Portrait]:
        usable, errors = [], []
        doubts: list[str] = []
        for source in self._watcher.progress(self.sources):
            try:
                whole = source.read()
            except MlanError as error:
                errors.append(str(error))
                continue
            # An average that is too smeared to build on is no failure.
            if any(getattr(doubt, "gross", False) for doubt in whole.warnings):
                doubts += map(source.left_out, whole.warnings)
                continue
            doubts += [f"{source.name}: {doubt}" for doubt in whole.warnings]
            usable.append(source)
            yield whole.portrait
        if not self._quiet:
            self._watcher.tell("warning", [] if self._passes else doubts)
            self._watcher.tell("error", errors)
        self.sources = usable
        self._passes += 1
        if not usable:
            raise MlanError(UNUSABLE)


class Subints(Sequence[Portrait]):
    """The subintegrations of the archives that have several, each read when it is asked for."""

    def __init__(self, portraits: Portraits, dm: float | None, stack: ExitStack) -> None:
        self._portraits = portraits
        self._dm = dm
        self._stack = stack
        self._open: dict[Source, Archive] = {}

    def _sources(self) -> list[Source]:
        return [source for source in self._portraits.sources if source.rows > 1]

    def __len__(self) -> int:
        return sum(source.rows for source in self._sources())

    def __getitem__(self, index: Any) -> Any:
        for source in self._sources():
            if index < source.rows:
                if source not in self._open:
                    self._stack.close()
                    self._open = {source: self._stack.enter_context(Archive(source.name))}
                return adjust(self._open[source][index], self._dm).portrait
            index -= source.rows
        raise IndexError(index)
