"""Checkpoints of the versions before 4.

| Version | Differs from the next in that |
|---|---|
| 1 | it knows its model by other numbers, has runs of a fixed length, and keeps less of the state and of a draw |
| 2 | its header has no "num_draws", and its runs wait only for "auto" |
| 3 | a state holds its atoms' values, no slots hold the groups' own atoms, and "goal" is "until_converged" |
"""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from furbi_numpyro.sites.model import identity
from furbi_numpyro.sites.model.call import any_atom
from furbi_numpyro.sites.model.info import ModelInfo
from furbi_numpyro.storage.archive import Arrays


def upgraded(version: int, header: dict[str, Any], arrays: Arrays, info: ModelInfo) -> tuple[dict[str, Any], Arrays]:
    """Returns today's header and arrays, for a run of this model. `completed` adds the arrays that they lack."""
    if version == 1:
        density = identity.signature(info.call, info.data) if _suits_version_1(info, header) else None
        header, arrays = _from_version_1(header | {"density": density}, arrays)
    if version < 4:
        settings = dict(header["settings"])
        until_converged = settings.pop("until_converged")
        settings["goal"] = "auto" if until_converged is True else until_converged or None
        header = {"num_draws": settings["num_samples"] // settings["thinning"]} | header | {"settings": settings}
    return header, arrays


def completed(version: int, arrays: Arrays, fresh: Arrays, info: ModelInfo) -> Arrays:
    """Gives an earlier version's arrays the names and the shapes of those of `fresh` chains, as far as it can."""
    if version >= 4:
        return arrays
    arrays = _with_unconstrained_atoms(info, arrays)
    num_made = arrays["draws/diverging"].shape[1]
    for name, like in fresh.items():
        if name in arrays and name.startswith("draws/"):
            arrays[name] = _with_slots_of(like, arrays[name], name)
        elif re.match(r"state/\d+/(tuning|directions)/", name):
            # An update that the saved sampler lacked starts untuned, which is as valid.
            arrays.setdefault(name, like)
        elif name.startswith("draws/other_draws/"):
            arrays[name] = np.full_like(like[:, :num_made], np.nan)
        elif name.startswith("draws/moves/"):
            # A move that the saved sampler lacked, or did not count, has no attempts in those draws.
            arrays[name] = like[:, :num_made]
    return arrays


def _from_version_1(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """Version 1 had runs of a fixed length, kept each site's counts beside its state, and recorded less of a draw."""
    settings = header["settings"] | {"until_converged": False}
    unknown = np.full(arrays["draws/diverging"].shape, np.nan)
    arrays = {re.sub(r"^(state/\d+)/counts/(.*)", r"\1/sites/\2/counts", name): array for name, array in arrays.items()}
    added = {"draws/entropy": unknown, "draws/log_likelihood": unknown}
    return header | {"settings": settings, "thinning": settings["thinning"]}, arrays | added


def _with_slots_of(whole: np.ndarray, saved: np.ndarray, name: str) -> np.ndarray:
    """Gives a measure of an earlier version the slots of the groups' own atoms, with no weight."""
    lacking = [(0, 0), (0, 0), *((0, new - old) for new, old in zip(whole.shape[2:], saved.shape[2:], strict=True))]
    if name.endswith("_weights"):
        return np.pad(saved, lacking, constant_values=-np.inf)
    return np.pad(saved, lacking, "edge") if name.endswith("atoms") else saved


def _with_unconstrained_atoms(info: ModelInfo, arrays: Arrays) -> Arrays:
    """Takes the states' atoms from their values to the real line, by maps that depend on no parameter."""
    migrated = dict(arrays)
    for name, site in info.centre.sites.items():
        for key in arrays:
            if not site.pins_atoms and re.fullmatch(rf"state/\d+/sites/{re.escape(name)}/atoms", key):
                migrated[key] = np.asarray(site.first.base.unconstrain(jnp.asarray(arrays[key])))
    return migrated


def _suits_version_1(info: ModelInfo, header: dict[str, Any]) -> bool:
    """Version 1 knew a model by its own sites' densities, its priors' classes and parameters, and its likelihood."""
    numbers: dict[str, Any] = {}
    for index, execution in enumerate((info.centre, *info.probes)):
        terms = execution.log_terms() | {"=" + name: value for name, value in execution.values.items()}
        for name, whole in execution.sites.items():
            site = whole.first
            parts = site.prior.weights, getattr(site.prior.weights, "levy", None), site.prior.base
            kinds = " ".join(type(part).__name__ for part in parts)
            terms |= {f"{name} {kinds} {i}": leaf for i, leaf in enumerate(jax.tree.leaves(site.prior))}
            terms |= {f"{name} rows": site.rows().log_prob(any_atom(site))} if site.has_likelihood else {}
        for name, term in terms.items():
            flat = np.nan_to_num(np.ravel(term).astype(float), posinf=0.0, neginf=0.0)
            numbers[f"{index} {name}"] = flat.sum(), flat @ np.linspace(0, 1, len(flat))
    saved = header["model"]
    return numbers.keys() == saved.keys() and all(np.allclose(numbers[key], saved[key], 1e-5, 1e-6) for key in saved)
