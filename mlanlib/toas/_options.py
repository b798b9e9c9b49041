"""The options of a TOA, checked once."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from .._arrays import set_fields
from ..errors import MlanError
from ..fitting import FitOptions
from ..io.sites import site_name
from ..io.tim import check_flags


@dataclass(frozen=True, kw_only=True)
class ToaOptions(FitOptions):
    """Those of a fit, and the keywords of `mlanlib.measure_toa`, which describes them."""

    barycentric: bool = True
    site: str | None = None
    flags: Mapping[str, str] = field(default_factory=dict)
    flux: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(self, site=self.site and site_name(self.site), flags=dict(self.flags or {}))
        check_flags(self.flags)

    @classmethod
    def from_keywords(cls, **keywords: Any) -> Self:
        """As the constructor, but an unknown keyword is refused with a hint."""
        known = {option.name for option in fields(cls)}
        for name in keywords.keys() - known:
            spelt = "average" if name == "tscrunch" else name.lower()  # the flag, and not fscrunch
            close = difflib.get_close_matches(spelt, known, 1)
            hint = f"did you mean {close[0]}?" if close else "see mlanlib.measure"
            raise MlanError(f"there is no option {name!r}; {hint}")
        return cls(**keywords)
