"""From TOAs to a timing model and a noise posterior. Importing this loads PINT."""

from ._checks import prepare_noise
from ._results import NoiseResults
from .campaign import Campaign, Imperfections, simulate_campaign
from .noise import NoiseLikelihood
from .residuals import ResidualParts
from .sampling import NoisePosterior, sample_noise
from .solution import Timing, load_timing

__all__ = [
    "Campaign",
    "Imperfections",
    "NoiseLikelihood",
    "NoisePosterior",
    "NoiseResults",
    "ResidualParts",
    "Timing",
    "load_timing",
    "prepare_noise",
    "sample_noise",
    "simulate_campaign",
]
