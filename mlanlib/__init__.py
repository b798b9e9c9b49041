"""Wideband pulsar timing with the amplitude- and noise-marginalised likelihood (MLAN).

Equation numbers are those of Susobhanan et al., "Revisiting wideband pulsar timing
measurements", doi:10.1093/mnras/stag444.
"""

from ._version import __version__ as __version__
from .batch import build_template, measure_archives
from .errors import MlanError, MlanWarning, NoDetectionError
from .fitting import make_likelihood, measure
from .io.psrfits import Archive, read_archive
from .io.psrfits_writer import write_archive
from .io.templates import read_template, write_template
from .io.tim import TOA, write_tim
from .measurement import Measurement
from .observation import Epoch, Observation
from .portrait import Portrait
from .template import Template
from .toas import measure_toa

__all__ = [
    "TOA",
    "Archive",
    "Epoch",
    "Measurement",
    "MlanError",
    "MlanWarning",
    "NoDetectionError",
    "Observation",
    "Portrait",
    "Template",
    "build_template",
    "make_likelihood",
    "measure",
    "measure_archives",
    "measure_toa",
    "read_archive",
    "read_template",
    "write_archive",
    "write_template",
    "write_tim",
]
