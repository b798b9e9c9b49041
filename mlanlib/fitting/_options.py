"""The options of a fit, checked once."""

from dataclasses import dataclass, replace

from .._arrays import as_freqs, as_number, set_fields
from ..errors import MlanError
from ..likelihood import METHODS
from ..template import TemplateScattering


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The keywords of `mlanlib.measure`, which describes them."""

    method: str = "mlan"
    errors: str = "hessian"
    ref_freq: float | None = None
    fix_dm: bool = False
    dm_range: float | None = None
    noise_fraction: float = 0.25
    fit_scattering: bool | None = None
    scat_index: float | None = None
    fix_scat_index: bool = False
    scat_ref_freq: float | None = None
    drop_nonwhite: bool = False
    min_significance: float = 7.0

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise MlanError(f"method must be one of {', '.join(METHODS)}, not {self.method!r}")
        if self.errors not in ("hessian", "robust"):
            raise MlanError(f"errors must be hessian or robust, not {self.errors!r}")
        if as_number(self.noise_fraction, "noise_fraction", positive=True) > 1:
            raise MlanError(f"noise_fraction must be at most 1, not {self.noise_fraction}")
        if self.scat_index is not None:
            index = as_number(self.scat_index, "scat_index")
            if not -10 <= index <= 2:
                raise MlanError(f"scat_index must be between -10 and 2, not {self.scat_index}")
        if self.dm_range is not None:
            dm_range = as_number(self.dm_range, "dm_range", "pc / cm3", positive=True)
            set_fields(self, dm_range=dm_range)
        set_fields(
            self,
            ref_freq=_frequency(self.ref_freq, "ref_freq"),
            scat_ref_freq=_frequency(self.scat_ref_freq, "scat_ref_freq"),
            fix_dm=bool(self.fix_dm),
            min_significance=as_number(self.min_significance, "min_significance"),
        )

    @property
    def parameters(self) -> tuple[str, ...]:
        """Those that the search and the first fit work with. A held DM is still among them."""
        return ("phase", "dm", "scat_time") if self.fit_scattering else ("phase", "dm")

    def following(self, known: TemplateScattering | None) -> "FitOptions":
        """These options, with what they leave open about scattering taken from a template."""
        if known is None:
            return self
        index = known.index if self.scat_index is None else self.scat_index
        if self.fit_scattering is not None or not known.varies:
            return replace(self, scat_index=index)
        # One index and one frequency for all epochs, so that their times can be compared.
        return replace(
            self,
            fit_scattering=True,
            scat_index=index,
            fix_scat_index=True,
            scat_ref_freq=self.scat_ref_freq or known.ref_freq,
        )


def _frequency(value: float | None, name: str) -> float | None:
    return None if value is None else float(as_freqs(as_number(value, name, "MHz"), name)[0])
