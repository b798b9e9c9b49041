"""The options of a batch, checked once."""

from dataclasses import dataclass

import numpy as np

from .._arrays import as_number, set_fields
from ..errors import MlanError
from ..toas import ToaOptions


@dataclass(frozen=True, kw_only=True)
class BatchOptions(ToaOptions):
    """Those of a TOA, the keywords of `mlanlib.measure_archives`, and two of the command."""

    average: bool = False
    tsub: float | None = None
    fscrunch: int = 1
    narrowband: bool = False
    dm: float | None = None
    hold_lone_channel: bool = False
    """Hold the DM where one frequency is live, in place of refusing."""
    assess_templates: bool = False
    """Fill `Outcome.noise_costs`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.fscrunch, int | np.integer) or self.fscrunch < 1:
            raise MlanError(f"fscrunch must be a positive whole number, not {self.fscrunch}")
        if self.dm is not None:
            set_fields(self, dm=as_number(self.dm, "dm", "pc / cm3"))
        if self.tsub is not None:
            set_fields(self, tsub=as_number(self.tsub, "tsub", "s", positive=True))
        if self.average and self.tsub:
            raise MlanError("give -T (average) or --tsub (tsub), not both")
        if self.narrowband and self.ref_freq:
            raise MlanError("narrowband TOAs keep their channels' frequencies; omit --nu_ref")
