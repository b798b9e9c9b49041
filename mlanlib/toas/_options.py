"""The options of a TOA, checked once."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from .._arrays import set_fields
from ..errors import MlanError
from ..fitting import FitOptions
from ..io.sites import site_name
from ..io.tim import check_flags


@dataclass(frozen=True, kw_only=True)
class ToaOptions:
    """The keywords of `mlanlib.measure_toa`, which describes them."""

    fit: FitOptions = field(default_factory=FitOptions)
    barycentric: bool = True
    site: str | None = None
    flags: Mapping[str, str] | None = None
    flux: bool = False

    def __post_init__(self) -> None:
        set_fields(self, site=self.site and site_name(self.site), flags=dict(self.flags or {}))
        check_flags(self.flags or {})

    @classmethod
    def from_keywords(cls, **keywords: Any) -> "ToaOptions":
        """From its own keywords and those of the fit, mixed."""
        own, fitting = ({f.name for f in fields(kind)} - {"fit"} for kind in (cls, FitOptions))
        for name in keywords.keys() - own - fitting:
            close = difflib.get_close_matches(name.lower(), own | fitting, 1)
            hint = f"did you mean {close[0]}?" if close else "see mlanlib.measure"
            raise MlanError(f"there is no option {name!r}; {hint}")
        fit = FitOptions(**{name: keywords[name] for name in keywords.keys() & fitting})
        return cls(fit=fit, **{name: keywords[name] for name in keywords.keys() & own})
