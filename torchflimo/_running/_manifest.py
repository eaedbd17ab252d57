"""Reading what a checkpoint says of its run, and keeping the choices that another release made.

Whatever the user left open stays as it was first chosen, so that all the rows of a result share
its recorded settings.
"""

import os
import re
from pathlib import Path
from typing import Any

from .._archive import damaged, read_archive
from .._landscape import find_distance
from .._planning import MODEL_DEFAULTS, Settings, is_bundled
from ._fingerprint import OBSERVED, Fingerprint

MANIFEST = "torchflimo-checkpoint.flimo"
# Release 0.1.0 did not record which options the user set. These are the values it chose itself.
_FIRST_DEFAULTS = {
    "distance": "optimal",
    "reduce": "mean",
    "scheme": "independent",
    "n_restarts": 1,
}
_FIRST_METHODS = ("gauss-newton", "secant", "l-bfgs", "nelder-mead", "brent")
_FIRST_BUNDLED_DEFAULTS: dict[str, dict[str, Any]] = {
    "GAndK": {"n_sim": 16, "scheme": "antithetic", "n_cov": 384},
    "Ricker": {"n_sim": 32, "n_cov": 512},
    "WrightFisher": {"n_sim": 64, "scheme": "antithetic", "n_cov": 512, "ftol": 1e-3},
}


def recorded_seed(folder: str | os.PathLike | None) -> int | None:
    """The seed of the run in this folder, if there is one: what `seed=None` resumes with."""
    stored = _stored(folder)
    return None if stored is None else stored.facts["seed"]


def recorded_facts(folder: str | os.PathLike | None) -> dict[str, Any] | None:
    """The settings and digests of the run in this folder, if there is one."""
    stored = _stored(folder)
    return None if stored is None else stored.facts


def _stored(folder: str | os.PathLike | None) -> Fingerprint | None:
    if folder is None or not (Path(folder).expanduser() / MANIFEST).exists():
        return None
    return read_manifest(Path(folder).expanduser())[1]


def read_manifest(folder: Path) -> tuple[str, Fingerprint]:
    archive = read_archive(folder / MANIFEST)
    content = archive.content
    try:
        if archive.kind != "checkpoint" or not re.fullmatch("[0-9a-f]+", content["run"]):
            raise ValueError("it describes no run")
        probes = dict(zip(content["probes"], archive.tensors.values(), strict=True))
        stored = Fingerprint(
            facts=content["facts"],
            attributes=content["attributes"],
            platform=content["platform"],
            probes=probes,
            explicit=content.get("explicit"),
            sketched=content.get("sketched", False),
        )
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(folder / MANIFEST, error) from error
    return content["run"], stored


def earlier_choices(simulator: Any, settings: Settings) -> dict[str, Any]:
    """The settings that another release chose for this checkpoint, and the call leaves open."""
    stored = _stored(settings.checkpoint)
    if stored is None or stored.by_this_release:
        return {}
    if stored.explicit is None:
        automatic = _automatic_in_first_release(stored, simulator, settings.n_free)
    else:
        automatic = set(MODEL_DEFAULTS) - set(stored.explicit)
    facts = {"refine": False, **stored.facts}  # release 0.1.0 refined nothing
    kept = automatic - settings.explicit - {"given", "constraint"}  # functions are not stored
    choices = {name: facts[name] for name in kept if name in facts}
    if "distance" in choices:
        choices["distance"] = find_distance(choices["distance"])
    return choices


def _automatic_in_first_release(stored: Fingerprint, simulator: Any, n_free: int) -> set[str]:
    """The options whose stored value is one that release 0.1.0 would have chosen, by its rules."""
    m = stored.probes[OBSERVED].shape[1]
    chosen: dict[str, Any] = {name: [_FIRST_DEFAULTS.get(name)] for name in MODEL_DEFAULTS}
    chosen |= {
        "n_sim": [50, max(50, min(4 * (m - n_free), 400))],
        "n_cov": [min(max(40 * m, 1000), 4000 if m <= 256 else 1000)],
        "uncertainty": [n_free <= 256],
        "method": _FIRST_METHODS,
    }
    own = getattr(simulator, "defaults", {})
    if is_bundled(simulator):
        own = _FIRST_BUNDLED_DEFAULTS.get(type(simulator).__name__, {})
    return {
        name
        for name, values in chosen.items()
        if stored.facts.get(name) in (*values, own.get(name, values[0]))
    }
