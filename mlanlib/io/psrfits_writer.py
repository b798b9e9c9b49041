"""A small PSRFITS writer, so that simulated data take the same path as real data."""

from collections.abc import Sequence
from typing import Any

import erfa
import numpy as np
from astropy.io import fits

from .._arrays import several
from .._files import PathLike, replacing
from ..dispersion import rotate
from ..errors import MlanError
from ..observation import Observation
from .predictor import Polyco
from .sites import tempo_code
from .tim import escape

__all__ = ["write_archive"]

_FULL_SCALE = 32000  # the largest sample; a little under 2^15, to leave room for rounding


def write_archive(
    path: PathLike,
    observations: Observation | Sequence[Observation],
    *,
    overwrite: bool = False,
) -> None:
    """Write observations as the subintegrations of one dispersed, 16-bit PSRFITS archive.

    The headers are the first one's. A `mlanlib.io.predictor.Polyco` is stored; of any other
    predictor only the period is. PSRCHIVE adds subintegrations as they are stored, so ``pam -T``
    needs epochs that are whole turns apart.
    """
    rows = several(observations, Observation, "observations", "Observation(portrait, epoch)")
    if len({row.portrait.data.shape for row in rows}) != 1:
        raise MlanError(f"{path}: an archive needs subintegrations, all of one shape")
    with replacing(path, overwrite) as temporary:
        fits.HDUList(archive_hdus(rows)).writeto(temporary)


def archive_hdus(rows: list[Observation]) -> list[Any]:
    """The primary header, any polyco, and the subintegrations."""
    hdus = [_primary(rows[0])]
    if isinstance(rows[0].predictor, Polyco):
        hdus.append(_polyco(rows[0].predictor, rows[0].telescope))
    return [*hdus, _subints(rows)]


def _primary(first: Observation) -> Any:
    hdu = fits.PrimaryHDU()
    nchan = first.portrait.nchan
    labels = {"TELESCOP": first.telescope, "SRC_NAME": first.source}
    labels |= {"FRONTEND": first.frontend, "BACKEND": first.backend}
    hdu.header.update({key: escape(value, " ") for key, value in labels.items()})
    hdu.header.update(HDRVER="6.1", FITSTYPE="PSRFITS", OBS_MODE="PSR", COORD_MD="J2000")
    hdu.header.update(OBSFREQ=first.portrait.centre_freq, BE_DELAY=first.backend_delay)
    hdu.header.update(OBSBW=_channel_width(first) * nchan, OBSNCHAN=nchan)
    hdu.header.update(FD_POLN="LIN")  # total intensity has no use for it, but PSRCHIVE asks
    hdu.header.update(STT_IMJD=first.epoch.day, STT_SMJD=int(first.epoch.seconds), STT_OFFS=0.0)
    if first.position:
        ra, dec = np.radians(first.position)
        sign, angle = erfa.a2af(3, dec)
        hdu.header["RA"] = "{:02}:{:02}:{:02}.{:04}".format(*erfa.a2tf(4, erfa.anp(ra))[1])
        hdu.header["DEC"] = sign.decode() + "{:02}:{:02}:{:02}.{:03}".format(*angle)
    return hdu


def _polyco(polyco: Polyco, telescope: str) -> Any:
    *numbers, coefficients = zip(*polyco.blocks, strict=True)
    mjd, phase, f0, freq, span = np.array(numbers, float)
    size = max(map(len, coefficients))
    columns = {"REF_MJD": mjd, "REF_PHS": phase, "REF_F0": f0, "REF_FREQ": freq, "NSPAN": span}
    columns["COEFF"] = np.array([np.pad(c, (0, size - len(c))) for c in coefficients], float)
    shared = {"NSITE": tempo_code(telescope), "NPBLK": len(mjd), "NCOEF": size}
    shared |= {"DATE_PRO": "*", "POLYVER": "*", "PRED_PHS": 0.0, "LGFITERR": 0.0}
    columns |= {key: [value] * len(mjd) for key, value in shared.items()}
    return table_hdu("POLYCO", columns)


def _channel_width(observation: Observation) -> float:
    """MHz, negative if the band descends."""
    freqs = observation.portrait.freqs
    return (freqs[-1] - freqs[0]) / (len(freqs) - 1) if len(freqs) > 1 else observation.bandwidth


def _subints(rows: list[Observation]) -> Any:
    first = rows[0]
    portraits = [row.portrait for row in rows]
    nchan, nbin = first.portrait.data.shape
    data = np.array([np.where(p.live[:, None], p.data, 0) for p in portraits])
    shifts = np.array([p.shifts for p in portraits])
    if shifts.any():
        data = rotate(data, shifts)
    # Scales are stored in single precision, so quantise with the rounded ones.
    offsets = data.mean(axis=2, keepdims=True).astype("f4")
    scales = (np.abs(data - offsets).max(axis=2, keepdims=True) / _FULL_SCALE).astype("f4")
    samples = np.rint((data - offsets) / np.where(scales > 0, scales, 1)).astype("i2")
    columns = {
        "TSUBINT": [float(row.duration) for row in rows],
        "OFFS_SUB": [row.epoch - first.epoch + first.epoch.seconds % 1 for row in rows],
        "PERIOD": [p.period for p in portraits],
        "DAT_FREQ": [p.freqs for p in portraits],
        "DAT_WTS": np.array([p.weights * p.live for p in portraits], "f4"),
        "DAT_OFFS": offsets[..., 0],
        "DAT_SCL": scales[..., 0],
        "DATA": samples[:, None],
    }
    hdu = table_hdu("SUBINT", columns)
    hdu.header.update(EPOCHS="VALID", POL_TYPE="INTEN", NPOL=1, NCHAN=nchan, NBIN=nbin)
    hdu.header.update(DM=first.portrait.dm, CHAN_BW=_channel_width(first))
    return hdu


def table_hdu(name: str, columns: dict[str, Any]) -> Any:
    from astropy.table import Table  # slow to import, and reading needs none

    return fits.BinTableHDU(Table(columns), name=name)
