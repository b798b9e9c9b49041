"""Templates: the T of eq. 1, at any frequencies and any number of bins."""

from collections.abc import Sequence

from ._array import ArrayTemplate
from ._base import Template, TemplateScattering
from ._gaussian import GaussianTemplate
from ._spline import SplineTemplate

__all__ = ["ArrayTemplate", "GaussianTemplate", "SplineTemplate", "Template", "TemplateScattering"]

Templates = Template | Sequence[Template]
