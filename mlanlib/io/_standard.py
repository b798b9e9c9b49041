"""Our template as a PSRFITS standard, which keeps the model behind it in a further extension."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from .._arrays import Array
from .._files import PathLike
from ..observation import Epoch, Observation
from ..portrait import Portrait
from ..template import SplineTemplate, fingerprint
from ._fits import parsing, quiet, text
from ._subints import Subints
from .psrfits_writer import archive_hdus, table_hdu

_EXTENSION = "MLANLIB"
_CHANNELS = 32  # for a template that does not know its archives'
_ANY_FREQ = 1400.0  # MHz, for a template that covers every frequency
_EPOCH = Epoch(50000)  # PSRFITS needs one, though a standard has none


def write_standard(path: Path, bands: Sequence[SplineTemplate], model: bytes) -> None:
    """The bands' profiles as a dedispersed archive, and then the .npz file ``model``."""
    standard = _as_observation(bands)
    primary, subints = archive_hdus([standard])
    fits.HDUList([primary, _history(standard), subints]).writeto(path)
    extension = fits.ImageHDU(np.frombuffer(model, np.uint8), name=_EXTENSION)
    extension.header["PROFILES"] = stored_id(path), "fingerprint of the profiles that it models"
    fits.append(path, extension.data, extension.header)


def stored_model(path: PathLike) -> bytes | None:
    """The model in a standard of ours, unless another program has changed the profiles since."""
    with parsing(path), ExitStack() as stack:
        extension = Subints(path, stack).hdus.get(_EXTENSION)
        if extension is None:
            return None
        with quiet():
            content = np.asarray(extension.data).tobytes()
            profiles = text(extension.header, "PROFILES")
    return content if profiles == stored_id(path) else None


def stored_id(path: PathLike) -> str:
    """The fingerprint of a PSRFITS template, from the numbers that the file stores.

    The profiles as read would not do: they pass through FFTs, which machines round differently.
    """
    with parsing(path), ExitStack() as stack:
        return fingerprint(_stored_numbers(Subints(path, stack)))


def _stored_numbers(subints: Subints) -> Iterator[Any]:
    for row in range(subints.table.rows):
        yield subints.intensity(row)
        if subints.nchan > 1:  # one channel is used as stored, whatever its header says
            yield from subints.channels(row)
    if subints.nchan > 1 and not subints.dedispersed:
        yield subints.dm, subints.ref_freq


def _as_observation(bands: Sequence[SplineTemplate]) -> Observation:
    nbin = max(len(band.mean_profile) for band in bands)
    channels = [_channels(band) for band in bands]
    profiles = [band(freqs, nbin) for band, freqs in zip(bands, channels, strict=True)]
    # At a DM of zero, no program can move the channels by dispersing them again.
    portrait = Portrait(np.vstack(profiles), np.concatenate(channels), period=1.0, dm=0.0)
    return Observation(portrait, _EPOCH, source=bands[0].source, position=bands[0].position)


def _channels(band: SplineTemplate) -> Array:
    """The frequencies to write, in MHz.

    They are the archives' own if those are known, since ``pat -P`` pairs channels in order.
    """
    if band.provenance and band.provenance.channels:
        return np.array(band.provenance.channels)
    if not len(band.knots):
        return np.array([_ANY_FREQ])
    return np.linspace(*band.span, _CHANNELS)


def _history(standard: Observation) -> Any:
    """Only this table can say that an archive is dedispersed. PSRCHIVE needs all its columns."""
    p = standard.portrait
    row: dict[str, Any] = {"DATE_PRO": "*", "PROC_CMD": "mlanlib", "SCALE": "FluxDen"}
    row |= {"POL_TYPE": "INTEN", "NSUB": 1, "NPOL": 1, "NBIN": p.nbin, "NBIN_PRD": p.nbin}
    row |= {"TBIN": p.period / p.nbin, "CTR_FREQ": p.centre_freq, "REF_FREQ": p.centre_freq}
    row |= {"NCHAN": p.nchan, "CHAN_BW": (p.freqs[-1] - p.freqs[0]) / max(p.nchan - 1, 1)}
    row |= {"DM": 0.0, "RM": 0.0, "DEDISP": 1}
    row |= dict.fromkeys(("PR_CORR", "FD_CORR", "BE_CORR", "RM_CORR", "AUX_RM_C", "AUX_DM_C"), 0)
    methods = "DDS_MTHD", "SC_MTHD", "CAL_MTHD", "CAL_FILE", "RFI_MTHD", "RM_MODEL", "DM_MODEL"
    row |= dict.fromkeys(methods, "NONE")
    return table_hdu("HISTORY", {name: [value] for name, value in row.items()})
