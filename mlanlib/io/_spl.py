"""PulsePortraiture's .spl files: pickles, read without running anything."""

import io
import pickle
import re
from typing import Any

import numpy as np

from .._arrays import Array
from .._files import refusing
from ..errors import MlanError
from ..template import SplineTemplate


class _Record:
    """Stands in for a NumPy array or dtype, so that NumPy never sees a file's raw state."""

    state: Any = None

    def __init__(self, *args: Any) -> None:
        self.args = args

    def __setstate__(self, state: Any) -> None:
        self.state = state


def _encode(words: str = "", encoding: str = "latin1") -> bytes:
    return str.encode(words, "latin1")


class _Unpickler(pickle._Unpickler):
    """The pure-Python one: the C version allocates whatever a damaged index asks for."""

    def find_class(self, module: str, name: str) -> Any:
        full = f"{module}.{name}".replace("numpy._core.", "numpy.core.")
        # Fresh objects, since a pickle can set attributes on what it is given.
        if full in ("numpy.core.multiarray._reconstruct", "numpy.ndarray", "numpy.dtype"):
            return lambda *args: _Record(*args)
        if full in ("_codecs.encode", "__builtin__.bytes"):  # the second spells empty data
            return lambda *args: _encode(*args)
        raise MlanError(f"its pickle names {full!r}, which no spline template needs; not loaded")


def _array(item: Any) -> Array:
    if not isinstance(item, _Record):
        if any(isinstance(part, list | tuple) for part in item):
            raise TypeError("nested lists")
        return np.array([_array(p) if isinstance(p, _Record) else p for p in item], float)
    _, shape, dtype, fortran, raw = item.state
    if dtype.args[0] not in ("f4", "f8", "i4", "i8") or dtype.state[1] not in ("<", ">", "="):
        raise TypeError("an array of something other than numbers")
    raw = _encode(raw) if isinstance(raw, str) else raw
    values = np.frombuffer(raw, dtype.state[1] + dtype.args[0])
    return values.reshape(shape, order="F" if fortran else "C")


def parse_spl(content: bytes, name: str) -> SplineTemplate:
    # A damaged pickle can put an object of any kind, or none, in any place.
    with refusing("is not a complete .spl template ({})", TypeError, AttributeError, IndexError):
        items = _Unpickler(io.BytesIO(content), encoding="latin1").load()
        _, source, datafile, mean, eigen, tck = items
        mean = _array(mean)
        eigen = _array(eigen)
        if eigen.size:
            knots = _array(tck[0])
            coefficients = _array(tck[1])
            degree = int(tck[2])
            parts = eigen.T, knots, coefficients[:, : len(knots) - degree - 1], degree
        else:
            parts = np.zeros((0, mean.size)), np.zeros(0), np.zeros((0, 0)), 0
    source = source if type(source) is str else ""
    template = SplineTemplate(mean, *parts, name=name, source=source)
    note = rf" {template.content_id} has the zero point of (\w+)$"
    inherited = re.search(note, datafile) if type(datafile) is str else None
    return template.with_zero_id(inherited[1]) if inherited else template


def format_spl(template: SplineTemplate) -> bytes:
    eigen = template.eigenprofiles
    coefficients = template.coefficients
    if not len(eigen) and len(template.knots):  # a null component keeps the frequency span
        eigen = np.zeros((1, len(template.mean_profile)))
        coefficients = np.zeros((1, coefficients.shape[1]))
    tck = [template.knots, list(coefficients), template.degree]
    datafile = template.name  # only a label, so it has room for a zero point that was inherited
    if template.zero_id != template.content_id:
        datafile += f" {template.content_id} has the zero point of {template.zero_id}"
    items = [template.name, template.source, datafile, template.mean_profile, eigen.T, tck]
    # NumPy 1 and 2 both read the older module name.
    return pickle.dumps(items, 2).replace(b"cnumpy._core.multi", b"cnumpy.core.multi")


def lost_in_spl(template: SplineTemplate) -> str | None:
    """In words, what a fit would miss if ``template`` were exported."""
    lost = []
    if known := template.scattering:
        lost.append(
            f"the scattering that it holds ({known.time * 1e6:.6g} us at {known.ref_freq:g} MHz, "
            f"index {known.index:.3g}{', which varies' * known.varies})"
        )
    if template.shapes:
        lost.append("the ways in which the pulse changes shape")
    if template.jitter and template.jitter.rate:
        lost.append("the pulsar's jitter")
    return f"a .spl cannot store {' or '.join(lost)}; an .npz keeps everything" if lost else None
