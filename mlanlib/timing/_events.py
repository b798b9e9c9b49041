"""Dips and other brief chromatic events, which PINT puts in the TOAs alone, put in the DMs too.

A wideband DM measures how the delay slopes across the band. A delay that goes as frequency^index
therefore adds -index/2 times the DM that would give the same delay at the TOA's frequency. That is
exact for an index of -2, which is a change of DM, and for 0; otherwise it is good to first order
in the bandwidth.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pint import DMconst, dmu

from ..errors import MlanError


class _Kind(NamedTuple):
    """How one of PINT's components names its parts."""

    term: str
    """The method that gives one event's delay."""
    prefix: str
    """That of the parameters that hold the indices."""
    sign: int
    """The delay goes as the frequency to the power of this times that parameter."""


_KINDS = {
    "SimpleExponentialDip": _Kind("expdip_delay_term", "EXPDIPIDX_", 1),
    "ChromaticGaussianEvent": _Kind("chrom_gauss_delay_term", "CHROMGAUSS_CHROMIDX_", -1),
}
_NO_DIP = 1e-15  # seconds; PINT's derivative divides by the amplitude, so it cannot be zero


class _Event(NamedTuple):
    """One dip or Gaussian of a model."""

    model: Any
    component: str
    number: int

    @property
    def index_name(self) -> str:
        return f"{_KINDS[self.component].prefix}{self.number}"

    @property
    def power(self) -> float:
        """That of the frequency in the delay."""
        return _KINDS[self.component].sign * self.model[self.index_name].value

    def delay(self, toas: Any) -> Any:
        part = self.model.components[self.component]
        term = getattr(part, _KINDS[self.component].term)
        return term(toas["tdbld"], part.get_ffac(toas), self.number)

    def dm_per_power(self, toas: Any, delay: Any) -> Any:
        """The DM that a delay of this event makes, for each unit of `power`."""
        return -delay * self.model.barycentric_radio_freq(toas) ** 2 / (2 * DMconst)


def _events(model: Any, component: str) -> Iterator[_Event]:
    for number in model.components[component].get_indices():
        yield _Event(model, component, int(number))


def put_events_in_dms(model: Any) -> list[str]:
    """Give the model's events their DMs and the derivatives of those, in place. Returns notes."""
    rough = []
    for component in sorted(_KINDS.keys() & model.components.keys()):
        part = model.components[component]
        if lacking := [name for name in part.params if model[name].value is None]:
            raise MlanError(f"lacks {', '.join(lacking)}; give each event whole, numbered from 1")
        part.dm_value_funcs = [partial(_dm, model, component)]
        part.dm_deriv_funcs = {
            name: [partial(_derivative, model, component)] for name in part.deriv_funcs
        }
        rough += [e.index_name for e in _events(model, component) if e.power not in (0, -2)]
    for name in model.params:
        if name.startswith("EXPDIPAMP_") and not model[name].value:
            model[name].value = _NO_DIP
    note = (
        f"with {', '.join(rough)} as given, an event is no change of DM; the measured DMs are "
        "taken to follow its slope across the band"
    )
    return [note] if rough else []


def _dm(model: Any, component: str, toas: Any) -> Any:
    """What all the events of a component add to each TOA's DM."""
    total = np.zeros(len(toas)) * dmu
    for event in _events(model, component):
        total += event.power * event.dm_per_power(toas, event.delay(toas))
    return total


def _derivative(model: Any, component: str, toas: Any, name: str) -> Any:
    """That of `_dm` by the parameter of this name."""
    event = _Event(model, component, model[name].index)
    (of_delay,) = model.components[component].deriv_funcs[name]
    derivative = event.power * event.dm_per_power(toas, of_delay(toas, name))
    if name == event.index_name:
        derivative += _KINDS[component].sign * event.dm_per_power(toas, event.delay(toas))
    return derivative
