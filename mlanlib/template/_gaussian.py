"""A template of Gaussian components."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from .._arrays import Array, as_floats, as_freqs, set_fields
from ..dispersion import bin_centres, scatter
from ..errors import MlanError
from ._base import Prepared, Template, prepare
from ._held_scattering import TemplateScattering


@dataclass(frozen=True, eq=False, repr=False)
class GaussianTemplate(Template):
    """A sum of Gaussians whose positions, widths and heights change with frequency."""

    components: Array
    """Rows of location, its slope, FWHM, its slope, height, its slope; in turns."""
    ref_freq: float
    """MHz at which the components and the scattering time are given."""
    linear: tuple[bool, ...] = (False, False, False)
    """For location, width and height: whether the slope is per MHz, or a power-law index."""
    baseline: float = 0.0
    """Added to every bin."""
    scat_time: float = 0.0
    """Seconds."""
    scat_index: float = -4.0
    """The power of frequency that the scattering time follows."""
    _scatters: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        components = np.atleast_2d(as_floats(self.components, "components"))
        if components.shape[1:] != (6,) or not np.isfinite(components).all():
            raise MlanError("components must be rows of six finite numbers")
        if np.any(components[:, 2] <= 0) or self.scat_time < 0:
            raise MlanError("widths must be positive, and the scattering time not negative")
        set_fields(self, components=components, ref_freq=float(as_freqs(self.ref_freq, "FREQ")[0]))

        # What it holds follows scat_time, also through dataclasses.replace.
        held = None if self._scatters else self.scattering
        if self.scat_time:
            varies = bool(self.scattering and self.scattering.varies)
            held = TemplateScattering(self.scat_time, self.ref_freq, self.scat_index, varies)
        set_fields(self, scattering=held, _scatters=bool(self.scat_time))

    def with_scattering(
        self, time: float, ref_freq: float, index: float = -4.0, *, varies: bool = False
    ) -> Self:
        """As for any template. With a ``scat_time`` of its own, only ``varies`` can be new."""
        stated = TemplateScattering(time, ref_freq, index, varies)
        if self.scat_time and not np.allclose(
            [float(stated.at(self.ref_freq)), index], [self.scat_time, self.scat_index], 1e-3, 0
        ):
            raise MlanError(
                f"{self.name} states its own scattering ({self.scat_time * 1e6:g} us at "
                f"{self.ref_freq:g} MHz, index {self.scat_index:g}); change its TAU instead"
            )
        return replace(self, scattering=stated, scattering_stated=True)

    def prepared(self, freqs: Array, nbin: int, period: float) -> Prepared:
        return prepare(self, freqs.tobytes(), nbin, period if self.scat_time else None)

    def _defining_numbers(self) -> list[Any]:
        scattering = [self.scat_time, self.scat_index] if self.scat_time else []
        return [self.components, self.ref_freq, self.linear, scattering]

    def _evaluate(self, freqs: Array, nbin: int, period: float | None) -> Array:
        nu, ref = freqs[:, None], self.ref_freq
        profiles = np.full((len(freqs), nbin), float(self.baseline))
        for component in self.components.reshape(-1, 3, 2):
            location, width, height = (
                x + slope * (nu - ref) if linear else x * (nu / ref) ** slope
                for (x, slope), linear in zip(component, self.linear, strict=True)
            )
            distance = (bin_centres(nbin) - location) % 1
            for turn in (-2, -1, 0, 1):
                gaussian = np.exp(-4 * np.log(2) * ((distance + turn) / width) ** 2)
                profiles += np.where(width > 0, height * gaussian, 0)
        if not self.scat_time:
            return profiles
        if period is None:
            raise MlanError(f"{self.name} holds a scattering time, so it needs the period")
        return scatter(profiles, self.scat_time / period * (freqs / ref) ** self.scat_index)
