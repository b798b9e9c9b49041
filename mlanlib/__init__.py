"""Wideband pulsar timing with the amplitude- and noise-marginalised likelihood (MLAN).

Equation numbers are those of Susobhanan et al., "Revisiting wideband pulsar timing
measurements", doi:10.1093/mnras/stag444.
"""

from .errors import MlanError, MlanWarning, NoDetectionError
from .fitting import make_likelihood, measure
from .measurement import Measurement
from .portrait import Portrait
from .template import Template

__version__ = "0.1.0"
