"""How many channels to average, where fits have the doubt ``faint``."""

from collections.abc import Sequence
from math import ceil, isnan, log2

import numpy as np

from ..._files import float_or_nan
from ._rows import ToaRow, grouped

_CHANNEL_SNR = 5  # at this S/N, noise peaks no longer rival a channel's own pulse
_NARROWBAND_SNR = 7  # noise then seldom takes a channel under 4, where its own TOA is doubted
_FEWEST_CHANNELS = 8  # wider channels would bias the DM, and leave too few for robust errors


def suggested_fscrunch(rows: Sequence[ToaRow], present: int = 1) -> dict[str, int]:
    """A value of ``--fscrunch`` for each system whose faint fits would gain by more averaging.

    ``present`` is the value that the rows were measured with.
    """
    found = {}
    for system, members in grouped(rows).items():
        fits = grouped(members, by="fit").values()
        factors = [_factor(fit) for fit in fits if any("faint" in r.toa.doubts for r in fit)]
        if (factor := max(factors, default=1)) > 1:
            found[system] = present * factor
    return found


def _factor(fit: Sequence[ToaRow]) -> int:
    """The power of two that makes the channels of one portrait bright enough."""
    channels = sum(float_or_nan(row.toa.flags.get("nchx")) for row in fit)
    # Squared S/N adds up over channels, and noise alone gives each a value of one.
    power = sum(row.values["snr"] ** 2 for row in fit) - channels
    if isnan(power) or channels < 2 * _FEWEST_CHANNELS:
        return 1
    snr = _NARROWBAND_SNR if "chan" in fit[0].values else _CHANNEL_SNR
    wanted = ceil(log2(snr**2 * channels / max(power, 1)))
    most = int(log2(channels / _FEWEST_CHANNELS))
    return 2 ** int(np.clip(wanted, 0, most))
