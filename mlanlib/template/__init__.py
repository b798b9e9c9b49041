"""Templates: the T of eq. 1, at any frequencies and any number of bins."""

from collections.abc import Sequence

from ._banded import BandedTemplate
from ._base import ArrayTemplate, Template
from ._base import off_pulse as off_pulse
from ._gaussian import GaussianTemplate
from ._held_scattering import TemplateScattering
from ._provenance import Provenance
from ._provenance import fingerprint as fingerprint
from ._shapes import TemplateShapes
from ._shapes import polynomials as polynomials
from ._spline import SplineTemplate

__all__ = [
    "ArrayTemplate",
    "BandedTemplate",
    "GaussianTemplate",
    "Provenance",
    "SplineTemplate",
    "Template",
    "TemplateScattering",
    "TemplateShapes",
]

Templates = Template | Sequence[Template]
