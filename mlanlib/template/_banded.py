"""A template for several receivers."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._arrays import Array, set_fields
from ..errors import MlanError
from ._base import Template
from ._spline import SplineTemplate

_MOST = 0.6  # of the channels; two bands that hold as many overlap widely
_SHORT = 10.0  # how much worse a MHz is that a band lacks than one that it has to spare


def _mismatch(band: SplineTemplate, freqs: Array) -> float:
    """How far a band's ends are from those of ``freqs``, in MHz."""
    spare = np.array([freqs.min() - band.span[0], band.span[1] - freqs.max()])
    return float(np.maximum(spare, -_SHORT * spare).sum())


@dataclass(frozen=True, eq=False, repr=False)
class BandedTemplate(Template):
    """A spline template for each of a pulsar's bands. A fit takes the one that suits its data.

    The bands take its name. Unless all are tied, each name ends in its zero point's number, so
    that ``-tmplt`` tells them apart. Scattering and shapes belong to the bands.
    """

    bands: tuple[SplineTemplate, ...]
    """From the lowest up."""
    ties: tuple[int, ...]
    """A number for each band's zero of phase and DM. Bands that are tied have the same."""

    def __post_init__(self) -> None:
        if not self.bands or len(self.bands) != len(self.ties):
            raise MlanError("give at least one band, and the number of each one's zero point")
        labels: dict[str, Any] = {"source": self.source or self.bands[0].source}
        labels["position"] = self.position or self.bands[0].position
        bands = []
        first = 1
        for band, tie in zip(self.bands, self.ties, strict=True):
            name = self.name if len(set(self.ties)) == 1 else f"{self.name}.zero{tie}"
            band = band.with_zero_id(self._anchor(tie).zero_id)
            shapes = band.shapes and replace(band.shapes, first=first)
            bands.append(replace(band, name=name, shapes=shapes, **labels))
            first += len(shapes or ())
        set_fields(self, bands=tuple(bands), **labels)

    def _anchor(self, tie: int) -> SplineTemplate:
        """The band that the others of this tie were moved to: the one that it numbers, if any."""
        numbered = 1 <= tie <= len(self.ties) and self.ties[tie - 1] == tie
        return self.bands[tie - 1 if numbered else self.ties.index(tie)]

    @property
    def zero_id(self) -> str:
        """Those of its bands, once each, joined by ``+``."""
        return "+".join(dict.fromkeys(band.zero_id for band in self.bands))

    def with_zero_id(self, zero_id: str) -> Self:
        """As for any template. Every band is stated to have that zero point."""
        return replace(self, bands=tuple(band.with_zero_id(zero_id) for band in self.bands))

    @property
    def span(self) -> tuple[float, float]:
        """From the bottom of its lowest band to the top of its highest, in MHz."""
        return min(band.span[0] for band in self.bands), max(band.span[1] for band in self.bands)

    def covers(self, freqs: Array) -> Array:
        """Which of ``freqs`` (MHz) some band covers."""
        return np.any([band.covers(freqs) for band in self.bands], axis=0)

    def for_band(self, freqs: Array) -> SplineTemplate:
        """The band that ``freqs`` (MHz) lie least outside.

        If most of them lie in each of several bands, as where a wide receiver spans a narrow
        one, it is the one whose ends are nearest theirs.
        """
        outside = [np.abs(freqs - np.clip(freqs, *band.span)) for band in self.bands]
        holding = [i for i, distances in enumerate(outside) if np.mean(distances == 0) > _MOST]
        if len(holding) < 2:
            return self.bands[int(np.argmin(np.sum(outside, axis=1)))]
        return min((self.bands[i] for i in holding), key=lambda band: _mismatch(band, freqs))

    def with_scattering(self, *law: float, **options: Any) -> Self:  # type: ignore[override]
        """As for any template. Every band is stated to hold the same law."""
        return replace(self, bands=tuple(b.with_scattering(*law, **options) for b in self.bands))

    def _evaluate(self, freqs: Array, nbin: int, period: float | None) -> Array:
        return np.vstack([self.for_band(freq)(freq, nbin) for freq in freqs[:, None]])
