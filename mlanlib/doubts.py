"""Every kind of warning that a TOA can carry, by the name that its ``-doubts`` flag gives."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

__all__ = ["KINDS", "Kind"]


class Kind(NamedTuple):
    """One kind of warning."""

    meaning: str
    """What is in doubt."""
    remedy: str
    """What to try. Each message of this kind ends with it, less any step already taken."""


# Steps of remedies, which a message leaves out if the user has taken them already.
_STEPS = {
    "smooth": "use a smooth template",
    "fscrunch": "average channels with --fscrunch (average_channels)",
    "robust": "only --errors robust counts it",
    "scattering": "try --fit_scat",
    "built": "try a template built from many epochs",
    "dm_range": "narrow --dm-range",
}

KINDS = {
    "interference": Kind(
        "A signal lines up at zero DM, far from the pulsar's. The fit may follow it.",
        "remove the interference first, as a zero-DM filter does",
    ),
    "drift": Kind(
        "The pulse moves through the subintegrations, so their average is smeared.",
        "install a better ephemeris (pam -E), or time each subintegration",
    ),
    "stray": Kind(
        "The pulse of some subintegration is far from the others', by more than jitter explains.",
        "look at that subintegration, and zap it if it is at fault",
    ),
    "no_jitter": Kind(
        "The subintegrations could not be compared, so the error may lack their jitter.",
        "remove the subintegrations that cannot be used",
    ),
    "other_pulsar": Kind(
        "The headers of the data and of the template name different pulsars.",
        "check that it is the right template",
    ),
    "other_band": Kind(
        "A standard profile is used outside its band, where the pulse may have another shape.",
        "give a template for this band if there is one",
    ),
    "uncovered": Kind(
        "Channels were dropped because the template does not reach them.",
        "a wider template would keep them",
    ),
    "extrapolated": Kind(
        "A spline template is used a little past its ends.",
        "a wider template would be safer",
    ),
    "header_dm": Kind(
        "The pulse was found near the template's DM, far from the header's.",
        "correct the DM that the archive was folded with",
    ),
    "dm_edge": Kind(
        "The DM is at or past the edge of the range searched.",
        "check the starting DM or widen --dm-range",
    ),
    "inverted": Kind("The pulse is a dip.", "check the data's sign"),
    "leftover": Kind(
        "Much of what looks like a pulse is not lined up by the fit.",
        "check the DM, the frequencies and the template, and look for interference",
    ),
    "misfit": Kind(
        "The template plainly does not describe the pulse.",
        "check that it is the right template, and look at the fit with --plot",
    ),
    "ambiguous": Kind(
        "The likelihood has a second maximum of nearly the same height.",
        "check the DM, or average more data; {dm_range}".format(**_STEPS),
    ),
    "faint": Kind(
        "Noise, and not the pulse, shapes the peak of the likelihood.",
        "{smooth}; {fscrunch}; average more data".format(**_STEPS),
    ),
    "shape": Kind(
        "The pulse's shape differs from the template's across the band, which biases the TOA.",
        "{robust}; {scattering}; {built}; look at the fit with --plot".format(**_STEPS),
    ),
    "not_adaptive": Kind(
        "The adaptive method found no maximum, so this is an MLAN fit, as its -method says.",
        "look at the fit with --plot",
    ),
    "noiseless": Kind(
        "The data equal the template, so the errors mean nothing.",
        "do not time a template against itself",
    ),
    "averaged": Kind(
        "Channels were averaged at a DM far enough off to bias the fit.",
        "average at the fitted DM",
    ),
    "nonwhite": Kind(
        "Most channels fail the test of --drop-nonwhite, so none was dropped.",
        "check the template",
    ),
    "bands": Kind(
        "Bands that were fitted together do not share one phase and DM.",
        "build one template from the archives of both bands (mlan template), or give "
        "--band-offset (offsets)",
    ),
    "tie": Kind(
        "Bands are fitted together from another receiver or backend than their tie was measured "
        "with. Any delay of its own biases the TOA and DM.",
        "mlan noise gives such TOAs jumps, by their -zero; or omit --combine, or build a template "
        "from the new system's archives",
    ),
    "covariance": Kind(
        "The TOA and the DM are correlated at every frequency.", "mind their covariance"
    ),
    "scat_index": Kind(
        "The data do not fix the scattering index, so it was held.",
        "--fix_alpha (fix_scat_index) holds it without a warning",
    ),
    "scat_unknown": Kind(
        "Scattering was fitted on top of whatever the template holds, and does not fit well.",
        "state the template's own with --template-scattering (with_scattering), or rebuild it",
    ),
    "scat_negative": Kind(
        "The fitted scattering time is clearly negative: the template holds more than the data.",
        "state the template's own with --template-scattering (with_scattering)",
    ),
}
"""Each kind by name, the gravest first."""


class Doubt(str):
    """A warning's message, which also knows its kind. ``taken`` names advice to leave out."""

    kind: str
    finding: str
    remedy: str
    gross: bool
    """Whether a drift costs a tenth or more of the timing information."""

    def __new__(
        cls, kind: str, finding: str, taken: Collection[str] = (), gross: bool = False
    ) -> "Doubt":
        done = {_STEPS[name] for name in taken}
        remedy = "; ".join(step for step in KINDS[kind].remedy.split("; ") if step not in done)
        doubt = super().__new__(cls, f"{finding}; {remedy}")
        doubt.kind = kind
        doubt.finding = finding
        doubt.remedy = remedy
        doubt.gross = gross
        return doubt

    def __reduce__(self) -> tuple[object, ...]:
        # A copy takes the finished message and its attributes, and is not composed again.
        return str.__new__, (Doubt, str(self)), vars(self)


def kinds_of(warnings: Iterable[str]) -> tuple[str, ...]:
    """The kinds among ``warnings``, once each, the gravest first."""
    found = {warning.kind for warning in warnings if isinstance(warning, Doubt)}
    return tuple(kind for kind in KINDS if kind in found)
