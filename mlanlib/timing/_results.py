"""The results of a noise analysis, and the files that hold them."""

import json
import math
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from .._arrays import one
from .._files import PathLike, replacing_all
from ..errors import MlanWarning, naming
from ._posterior import NoisePosterior
from .noise import NoiseLikelihood
from .residuals import ResidualParts
from .solution import Timing

_NOT_NORMAL = 0.005  # for each of two p-values: one false alarm in a hundred runs


class NoiseResults:
    """What ``mlan noise`` makes of a posterior. It warns if the residuals are not normal."""

    timing: Timing
    """From `NoiseLikelihood.marginalise`."""
    parts: ResidualParts
    """Its residuals, split at the median noise."""
    chi2: float
    """At the median noise, for ``timing.dof`` degrees of freedom."""

    def __init__(self, likelihood: NoiseLikelihood, posterior: NoisePosterior) -> None:
        one(likelihood, NoiseLikelihood, "likelihood", "what prepare_noise returns")
        one(posterior, NoisePosterior, "posterior", "what sample_noise returns")
        self._likelihood = likelihood
        self._posterior = posterior
        self.timing = likelihood.marginalise(posterior)
        self.parts = self.timing.split_residuals()
        self.chi2 = likelihood.chi2(posterior.medians)
        if any(p < _NOT_NORMAL for p in self.parts.normality):
            note = f"the residuals are not normal ({normality(self.parts)}); see whitened.png"
            warnings.warn(note, MlanWarning, stacklevel=2)

    def save(
        self,
        folder: PathLike,
        *,
        overwrite: bool = False,
        others: Mapping[str, Callable[[Path], None]] | None = None,
    ) -> None:
        """Write the files of ``mlan noise``, but for its figures: all of them, or none.

        Args:
            folder: It is made if need be.
            overwrite: Replace the files of an earlier run.
            others: More files of the same set: for each name, a function that writes to a path.
        """
        texts = self._texts()
        others = others or {}
        with naming(folder):
            Path(folder).mkdir(parents=True, exist_ok=True)
        with replacing_all(folder, ["samples.npz", *texts, *others], overwrite) as paths:
            self._posterior.save(paths["samples.npz"])
            for name, text in texts.items():
                paths[name].write_text(text, "utf-8", "replace")
            for name, write in others.items():
                write(paths[name])

    def _texts(self) -> dict[str, str]:
        likelihood = self._likelihood
        posterior = self._posterior
        frequencies = {name: list(f) for name, f in likelihood.frequencies.items()}
        return {
            "summary.json": _json(posterior.summary()),
            "evidence.json": _json(self._evidence()),
            "enterprise.json": _json(likelihood.enterprise_dict(posterior.medians)),
            "frequencies.json": _json(frequencies),
            "fitted.par": self.timing.parfile(),
            "fitted.tempo2.par": self.timing.parfile("tempo2"),
            "fitted.tim": self.timing.timfile(),
            "residuals.txt": _table(self.parts),
        }

    def _evidence(self) -> dict[str, Any]:
        likelihood = self._likelihood
        posterior = self._posterior
        worth = posterior.effective_samples
        return {
            "log_evidence": None if math.isnan(posterior.log_evidence) else posterior.log_evidence,
            "ntoa": len(self.timing),
            "effective_samples": None if math.isnan(worth) else round(worth),
            "timing_parameters": likelihood.timing.model.free_params,
            "dof": self.timing.dof,
            "noise_parameters": likelihood.names,
            "frequencies": likelihood.counts,
            "notes": [*self.timing.notes, *likelihood.warnings, *posterior.warnings],
            "outliers": likelihood.outliers,
        }


def normality(parts: ResidualParts) -> str:
    return "Shapiro-Wilk p of the whitened TOAs {:.2g}, DMs {:.2g}".format(*parts.normality)


def _json(content: dict[str, Any]) -> str:
    return json.dumps(content, indent=2) + "\n"


def _table(parts: ResidualParts) -> str:
    """A line for each TOA."""
    toa = {"toa": parts.residuals, "toa_err": parts.errors, "red": parts.red, "dm_delay": parts.dm}
    dm = {"dm": parts.residuals, "dm_err": parts.errors, "dm_noise": parts.dm}
    columns = {name: x[0] * 1e6 for name, x in toa.items()}
    columns |= {name: x[1] for name, x in dm.items()}
    columns |= {"toa_whitened": parts.whitened[0], "dm_whitened": parts.whitened[1]}
    lines = [f"# {normality(parts)}", "# times in microseconds, DMs in pc/cm^3"]
    lines.append(f"# mjd {' '.join(columns)}")
    for mjd, *row in zip(parts.mjds, *columns.values(), strict=True):
        lines.append(f"{mjd:.6f} " + " ".join(f"{x:12.5g}" for x in row))
    return "\n".join([*lines, ""])
