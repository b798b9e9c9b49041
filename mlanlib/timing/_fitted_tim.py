"""TOAs as they were analysed, written so that PINT and tempo2 take them as we did.

The file holds no commands, since the two programs disagree on how far those reach. What a
command did to a TOA is in its time, its error or its flags.
"""

from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from pint.toa import toa_commands

from .._arrays import Array
from ..errors import MlanError
from ._selectors import Flags, TimLines, by_flag, flags_of
from ._shape_bias import spent
from ._tim import ONLY_TEMPO2_OBEYS

_SITES = {"geocenter": "coe", "barycenter": "@"}  # tempo2 knows these by no other names
# One program or the other takes a line that starts like this for a command or a comment.
_NOT_NAMES = (*toa_commands, "C", "I", "EFLOOR", "ESET", "GLOBAL_", "T2E")
_DAY = 86400


@dataclass
class _Line:
    """The words of a TOA's line."""

    name: str
    freq: str
    mjd: str
    error: str
    site: str
    flags: Flags

    @classmethod
    def read(cls, text: str) -> "_Line":
        name, freq, mjd, error, site = text.split()[:5]
        line = cls(name.removeprefix("./"), freq, mjd, error, site, flags_of(text))
        if offset := line.pop("-to"):
            line.delay(float(offset))
        line.flags = [(_disarmed(flag), value) for flag, value in line.flags]
        return line

    def pop(self, name: str) -> str | None:
        """Remove a flag, and return its last value."""
        values = [value for flag, value in self.flags if flag.lower() == name]
        self.flags = [(flag, value) for flag, value in self.flags if flag.lower() != name]
        return values[-1] if values else None

    def delay(self, seconds: float) -> None:
        self.mjd = f"{Decimal(self.mjd) + Decimal(seconds) / _DAY:.18f}"

    def remove_bias(self, seconds: float, dm: float) -> None:
        self.delay(-seconds)
        corrected = f"{float(self.pop('-pp_dm') or 0) - dm:.10f}"
        self.flags = [("-pp_dm", corrected), *((spent(flag), value) for flag, value in self.flags)]

    def __str__(self) -> str:
        risky = len(self.name) < 2 or self.name.upper().startswith(_NOT_NAMES)
        name = f"./{self.name}" if risky else self.name
        site = _SITES.get(self.site.lower(), self.site)
        return " ".join([name, self.freq, self.mjd, self.error, site, *map(" ".join, self.flags)])


def _disarmed(flag: str) -> str:
    """Another name for a flag that we ignored, if tempo2 would act on it."""
    return f"-tim_{flag[1:]}" if flag in ONLY_TEMPO2_OBEYS else flag


def as_analysed(model: Any, toas: Any, shape_bias: Array | None) -> str:
    """The text of a tim file. ``shape_bias`` has shape (2, ntoa), in seconds and pc/cm^3."""
    source = TimLines.of(toas)
    if source is None:
        raise MlanError("only TOAs that load_timing has read can be written as a tim file")
    lines = [_Line.read(text) for text in source.lines]
    positions = TimLines.positions(toas)
    kept = [lines[position] for position in positions]
    _state_selectors(kept, model, toas)

    header = ["FORMAT 1", "MODE 1"]
    if shape_bias is not None and shape_bias.any():
        header.append("C The bias that was fitted to the pulse shapes is out of times and DMs.")
        for line, (seconds, dm) in zip(kept, shape_bias.T, strict=True):
            line.remove_bias(float(seconds), float(dm))
    used = set(positions)
    body = [str(line) if i in used else f"C {line}" for i, line in enumerate(lines)]
    return "\n".join([*header, *body, ""])


def _state_selectors(lines: list[_Line], model: Any, toas: Any) -> None:
    """Give each TOA the flags by which the model chose it, spelt as in the par.

    tempo2 tells ``-B`` from ``-b``, and lacks the flags that PINT makes of JUMP and INFO commands.
    """
    for parameter in by_flag(model):
        pair = (parameter.key, parameter.key_value[0])
        for i in parameter.select_toa_mask(toas):
            if pair not in lines[i].flags:
                lines[i].flags.insert(0, pair)  # first, so that a flag's last value stays its last
