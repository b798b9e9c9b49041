"""A small PSRFITS writer, so that simulated data take the same path as real data."""

from collections.abc import Sequence
from typing import Any

import erfa
import numpy as np
from astropy.io import fits

from .._arrays import Array
from .._files import PathLike, replacing
from ..dispersion import rotate
from ..errors import MlanError
from ..observation import Observation
from .predictor import Polyco
from .sites import tempo_code
from .tim import escape

__all__ = ["write_archive"]


def write_archive(
    path: PathLike,
    observations: Observation | Sequence[Observation],
    *,
    overwrite: bool = False,
) -> None:
    """Write observations as the subintegrations of one dispersed, 16-bit PSRFITS archive.

    The headers are the first one's. A `mlanlib.io.predictor.Polyco` is stored; of any other
    predictor only the period is.
    """
    rows = [observations] if isinstance(observations, Observation) else list(observations)
    if len({row.portrait.data.shape for row in rows}) != 1:
        raise MlanError(f"{path}: an archive needs subintegrations, all of one shape")
    hdus = [_primary(rows[0])]
    if isinstance(rows[0].predictor, Polyco):
        hdus.append(_polyco(rows[0].predictor, rows[0].telescope))
    with replacing(path, overwrite) as temporary:
        fits.HDUList([*hdus, _subints(rows)]).writeto(temporary)


def _primary(first: Observation) -> Any:
    hdu = fits.PrimaryHDU()
    labels = {"TELESCOP": first.telescope, "SRC_NAME": first.source}
    labels |= {"FRONTEND": first.frontend, "BACKEND": first.backend}
    hdu.header.update({key: escape(value, " ") for key, value in labels.items()})
    hdu.header.update(HDRVER="6.1", FITSTYPE="PSRFITS", OBS_MODE="PSR", COORD_MD="J2000")
    hdu.header.update(OBSFREQ=first.portrait.centre_freq, BE_DELAY=first.backend_delay)
    freqs = first.portrait.freqs
    hdu.header.update(OBSBW=_channel_width(freqs) * len(freqs), OBSNCHAN=len(freqs))
    hdu.header.update(STT_IMJD=first.epoch.day, STT_SMJD=int(first.epoch.seconds), STT_OFFS=0.0)
    if first.position:
        ra, dec = np.radians(first.position)
        sign, angle = erfa.a2af(3, dec)
        hdu.header["RA"] = "{:02}:{:02}:{:02}.{:04}".format(*erfa.a2tf(4, erfa.anp(ra))[1])
        hdu.header["DEC"] = sign.decode() + "{:02}:{:02}:{:02}.{:03}".format(*angle)
    return hdu


def _polyco(polyco: Polyco, telescope: str) -> Any:
    mjd, phase, f0, freq, span, coefficients = zip(*polyco.blocks, strict=True)
    size = max(map(len, coefficients))
    padded = [np.pad(c, (0, size - len(c))) for c in coefficients]
    columns = {"REF_MJD": mjd, "REF_PHS": phase, "REF_F0": f0, "REF_FREQ": freq, "NSPAN": span}
    doubles = [_column(name, "D", cells) for name, cells in (columns | {"COEFF": padded}).items()]
    constants = [
        ("DATE_PRO", "24A", ""),
        ("POLYVER", "16A", ""),
        ("NSITE", "8A", tempo_code(telescope)),
        ("NPBLK", "1J", len(mjd)),
        ("NCOEF", "1J", size),
        ("PRED_PHS", "1D", 0.0),
        ("LGFITERR", "1D", 0.0),
    ]
    others = [fits.Column(k, kind, array=np.array([v] * len(mjd))) for k, kind, v in constants]
    return fits.BinTableHDU.from_columns(others + doubles, name="POLYCO")


def _channel_width(freqs: Array) -> float:
    """MHz, negative if the band descends. Nothing tells that of a lone channel."""
    return float(freqs[-1] - freqs[0]) / max(len(freqs) - 1, 1)


def _subints(rows: list[Observation]) -> Any:
    first, portraits = rows[0], [row.portrait for row in rows]
    nchan, nbin = first.portrait.data.shape
    data = np.array([np.where(p.live[:, None], p.data, 0) for p in portraits])
    shifts = np.array([p.shifts for p in portraits])
    if shifts.any():
        data = rotate(data, shifts)
    # Scales are stored in single precision, so quantise with the rounded ones.
    offsets = data.mean(axis=2, keepdims=True).astype("f4")
    scales = (np.abs(data - offsets).max(axis=2, keepdims=True) / 32000).astype("f4")
    samples = np.rint((data - offsets) / np.where(scales > 0, scales, 1)).astype("i2")
    columns = [
        _column("TSUBINT", "D", [row.duration for row in rows]),
        _column("OFFS_SUB", "D", [r.epoch - first.epoch + first.epoch.seconds % 1 for r in rows]),
        _column("PERIOD", "D", [p.period for p in portraits]),
        _column("DAT_FREQ", "D", [p.freqs for p in portraits]),
        _column("DAT_WTS", "E", [p.weights * p.live for p in portraits]),
        _column("DAT_OFFS", "E", offsets[..., 0]),
        _column("DAT_SCL", "E", scales[..., 0]),
        _column("DATA", "I", samples[:, None], dim=f"({nbin},{nchan},1)"),
    ]
    hdu = fits.BinTableHDU.from_columns(columns, name="SUBINT")
    hdu.header.update(EPOCHS="VALID", POL_TYPE="INTEN", NPOL=1, NCHAN=nchan, NBIN=nbin)
    hdu.header.update(DM=first.portrait.dm, CHAN_BW=_channel_width(first.portrait.freqs))
    return hdu


def _column(name: str, kind: str, cells: Any, dim: str | None = None) -> Any:
    """A column with one of ``cells`` in each row. ``kind`` is FITS's letter for their type."""
    return fits.Column(name, f"{np.size(cells[0])}{kind}", dim=dim, array=np.asarray(cells))
