"""Saving a run between chunks, and resuming it."""

import os
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from furbi_numpyro.archive import read_archive, write_archive
from furbi_numpyro.infer import identity
from furbi_numpyro.infer.model import any_atom
from furbi_numpyro.infer.plan import Inspection
from furbi_numpyro.infer.runs import Progress, Schedule
from furbi_numpyro.internals.jaxprs import key_as_data
from furbi_numpyro.posterior.collect import Output

KIND, VERSION = "checkpoint", 1
# The file holds all the draws so far, so it is rewritten only as often as takes this share of the time.
WRITING_SHARE = 0.05


class Checkpoint:
    """A file of one run. One that belongs to another run is refused when this is made, and never written."""

    def __init__(self, path: str | os.PathLike[str], found: Inspection, settings: dict[str, Any]) -> None:
        self.path, self._due = path, 0.0
        self._identity: dict[str, Any] = {"settings": settings, "data": found.data_digest(), "model": _describe(found)}
        self._identity["density"] = identity.signature(found.call, found.data)
        self._header: dict[str, Any] = {}
        self._arrays: dict[str, np.ndarray] = {}
        if os.path.exists(path):
            _, self._header, self._arrays = read_archive(path, KIND, VERSION)
            self._require_same_run()
        elif not os.path.isdir(folder := os.path.dirname(os.path.abspath(path))):
            raise ValueError(f"`checkpoint`: the folder {folder} does not exist.")

    @property
    def truncation(self) -> dict[str, int] | None:
        """That of the saved run, which `fit` may have raised."""
        return self._header.get("truncation")

    def resume(self, fresh: Progress, schedule: Schedule) -> Progress:
        """The saved progress, once; `fresh` gives its structure, and is returned if there is none."""
        header, arrays, self._header, self._arrays = self._header, self._arrays, {}, {}
        if not header:
            return fresh

        def restore(path: Any, like: jax.Array) -> jax.Array:
            saved, plain = arrays.get(_name("state", path)), key_as_data(like)
            if saved is None or saved.shape != plain.shape:
                raise self._refusal("a sampler with another state")
            array = jnp.asarray(saved, plain.dtype)
            return array if plain is like else jax.random.wrap_key_data(array, impl=jax.random.key_impl(like))

        def whole(name: str) -> np.ndarray:
            saved = arrays[name]
            return np.pad(saved, [(0, 0), (0, schedule.num_draws - saved.shape[1])] + [(0, 0)] * (saved.ndim - 2))

        samples = {name: whole(f"draws/samples/{name}") for name in header["samples"]}
        others = (whole(f"draws/{name}") if f"draws/{name}" in arrays else None for name in Output._fields[1:])
        return Progress(header["iteration"], jax.tree.map_with_path(restore, fresh.states), Output(samples, *others))

    def save(self, progress: Progress, schedule: Schedule, truncation: dict[str, int], *, force: bool = False) -> None:
        if progress.output is None or not (force or time.monotonic() >= self._due):
            return
        began, kept = time.monotonic(), schedule.draws_by(progress.iteration)
        states = {_name("state", path): key_as_data(x) for path, x in jax.tree.leaves_with_path(progress.states)}
        draws = {_name("draws", path): x[:, :kept] for path, x in jax.tree.leaves_with_path(progress.output)}
        header = {"iteration": progress.iteration, "truncation": truncation, "samples": list(progress.output.samples)}
        write_archive(self.path, KIND, VERSION, self._identity | header, states | draws)
        self._due = began + (time.monotonic() - began) / WRITING_SHARE

    def _require_same_run(self) -> None:
        for name, value in self._identity["settings"].items():
            if (saved := self._header["settings"].get(name)) != value:
                raise self._refusal(f"{name}={saved!r}, not {value!r}")
        if self._header["data"] != self._identity["data"]:
            raise self._refusal("other data")
        ours, theirs = self._identity["model"], self._header["model"]
        if ours.keys() != theirs.keys() or not all(np.allclose(ours[key], theirs[key], 1e-5, 1e-6) for key in ours):
            raise self._refusal("another model or other priors")
        if not identity.agree(self._identity["density"], self._header.get("density", self._identity["density"])):
            raise self._refusal("another model or other priors")

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"The checkpoint {os.fspath(self.path)} is of a run with {cause}. It was left as it is; give another path, "
            "or delete it to start again."
        )


def _describe(found: Inspection) -> dict[str, list[float]]:
    """The model by its numbers at a few points. Unlike its program, they do not change with the version of JAX."""
    numbers: dict[str, Any] = {}
    for index, run in enumerate((found.run, *found.probes)):
        numbers |= {
            f"{index} {name}": term
            for name, term in (run.log_terms() | {"=" + k: v for k, v in run.values.items()}).items()
        }
        for name, site in run.sites.items():
            parts = site.prior.weights, getattr(site.prior.weights, "levy", None), site.prior.base
            kinds = " ".join(type(part).__name__ for part in parts)
            numbers |= {f"{index} {name} {kinds} {i}": leaf for i, leaf in enumerate(jax.tree.leaves(site.prior))}
            numbers |= {f"{index} {name} rows": site.rows().log_prob(any_atom(site))} if site.form == "mixture" else {}
    flat = {
        name: np.nan_to_num(np.ravel(value).astype(float), posinf=0.0, neginf=0.0) for name, value in numbers.items()
    }
    return {name: [float(x.sum()), float(x @ np.linspace(0, 1, len(x)))] for name, x in flat.items()}


def _name(prefix: str, path: Any) -> str:
    return f"{prefix}/{jax.tree_util.keystr(path, simple=True, separator='/')}"
