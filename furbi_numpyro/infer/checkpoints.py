"""Saving a run between chunks, and resuming it.

A checkpoint is an archive (see `furbi_numpyro.archive`). Its header has the run's "settings", a digest of its "data",
the signature of its "density", and its "iteration", "truncation" and "thinning". Its arrays are the leaves
of each `ChainState` under "state/", and those of the `Record` under "draws/", named by their paths. Version 3's
setting "until_converged" may also be "predictive", and its header has the "num_draws" that the run is heading for.
Version 4 holds a state's atoms as `Site.sampled_base` has them, where the earlier ones have their values, and its
measures have the slots of `gibbs/own_atoms.py`.
"""

import os
import re
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from furbi_numpyro.archive import read_archive, write_archive
from furbi_numpyro.infer.gibbs.state import ChainState, Record
from furbi_numpyro.infer.length import Schedule
from furbi_numpyro.infer.model import identity
from furbi_numpyro.infer.model.call import any_atom
from furbi_numpyro.infer.model.info import ModelInfo
from furbi_numpyro.internals.jaxprs import key_as_data
from furbi_numpyro.internals.numpyro_stack import with_handler_lock
from furbi_numpyro.posterior.wording import in_ready_model

KIND = "checkpoint"
VERSION = 4
# The file holds all the draws so far, so it is rewritten only as often as takes this share of the time.
WRITING_SHARE = 0.05

Arrays = dict[str, np.ndarray]


class Checkpoint:
    """A file of one run. One that belongs to another run is refused before any sweep, and never written.

    Attributes:
        settings: Those of the saved run; none if there is no file yet.
        truncation: That of the saved run, which `fit` may have raised; None if there is no file yet.
        stage: The "thinning" and any "num_draws" that it had reached, since a run that is to converge raises those.
    """

    @with_handler_lock
    def __init__(self, path: str | os.PathLike[str], info: ModelInfo) -> None:
        self.path = path
        self.truncation = None
        self.stage: dict[str, int] = {}
        self._due = 0.0
        self.settings: dict[str, Any] = {}
        self._identity: dict[str, Any] = {
            "data": info.data_digest(),
            "density": identity.signature(info.call, info.data),
        }
        self._saved: tuple[int, Arrays] | None = None
        if os.path.exists(path):
            version, header, arrays = read_archive(path, KIND, VERSION)
            if header["data"] != self._identity["data"]:
                raise self._refusal("other data")
            if not (
                _suits_version_1(info, header)
                if version == 1
                else identity.agree(self._identity["density"], header["density"])
            ):
                raise self._refusal("another model or other priors")
            header, arrays = _from_version_1(header, arrays) if version == 1 else (header, arrays)
            arrays = _with_unconstrained_atoms(info, arrays) if version < 4 else arrays
            self.settings = header["settings"]
            self.truncation = header["truncation"]
            self.stage = {key: header[key] for key in ("thinning", "num_draws") if key in header}
            self._saved = header["iteration"], arrays
        elif not os.path.isdir(folder := os.path.dirname(os.path.abspath(path))):
            raise ValueError(f"`checkpoint`: the folder {folder} does not exist.")

    def begin(self, settings: dict[str, Any]) -> None:
        """Takes the settings of the run that is to use the file, which must be those of any run that it holds."""
        for name, value in settings.items():
            if self.settings and (saved := self.settings.get(name)) != value:
                raise self._refusal(f"{name}={saved!r}, not {value!r}")
        self.settings = settings

    @property
    def is_due(self) -> bool:
        """Whether the last write was long enough ago."""
        return time.monotonic() >= self._due

    def resume(self, fresh: list[ChainState], record: Record) -> tuple[int, list[ChainState]]:
        """Fills in the saved draws, and returns the saved iteration and states; later, or with no file, a start."""
        if self._saved is None:
            return 0, fresh
        iteration, arrays = self._saved
        self._saved = None

        def restore(path: Any, like: jax.Array) -> jax.Array:
            saved = arrays.get(_name("state", path))
            plain = key_as_data(like)
            # An update that the saved sampler lacked starts untuned, which is as valid, and reads the saved values.
            if saved is None and path[1].name in ("tuning", "directions"):
                return like
            if saved is None or saved.shape != plain.shape:
                raise self._refusal("a sampler with another state")
            array = jnp.asarray(saved, plain.dtype)
            return array if plain is like else jax.random.wrap_key_data(array, impl=jax.random.key_impl(like))

        for path, whole in jax.tree.leaves_with_path(record):
            if (saved := arrays.get(name := _name("draws", path))) is not None:
                whole[:, : saved.shape[1]] = _with_slots_of(whole, saved, name)
            elif name.startswith("draws/other_draws/"):
                whole[:] = np.nan
            # A move that the saved sampler lacked, or did not count, has no attempts in those draws.
            elif not name.startswith("draws/moves/"):
                raise self._refusal(f"no {name}")
        return iteration, jax.tree.map_with_path(restore, fresh)

    def save(
        self, iteration: int, states: list[ChainState], record: Record, truncation: dict[str, int], stage: Schedule
    ) -> None:
        """Replaces the file, atomically."""
        began = time.monotonic()
        trees = {"state": states, "draws": record}
        arrays = {
            _name(key, at): key_as_data(x) for key, tree in trees.items() for at, x in jax.tree.leaves_with_path(tree)
        }
        header = self._identity | {"settings": self.settings, "iteration": iteration, "truncation": truncation}
        header |= {"thinning": stage.thinning, "num_draws": stage.num_draws}
        write_archive(self.path, KIND, VERSION, header, arrays)
        self._due = began + (time.monotonic() - began) / WRITING_SHARE

    def _refusal(self, cause: str) -> ValueError:
        since = " A later release may have corrected the built-in model that began it." if in_ready_model() else ""
        return ValueError(
            f"The checkpoint {os.fspath(self.path)} is of a run with {cause}.{since} It was left as it is, and "
            "`furbi.read_checkpoint` gives its draws. To start again, give another path or delete it."
        )


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Reads the draws that a checkpoint of any release holds, with no need of its model. The file is left as it is.

    Args:
        path: The file that `checkpoint=` named.

    Returns:
        The model's sites by name, as arrays of chains by draws. Those of a FuRBI site "y" are "y_log_weights",
        "y_atoms", "y_num_clusters" and, if they were kept, "y_labels". A built-in model's are in standard units, and
        its labels end with those of the masked rows that pad its table.

    Raises:
        ValueError: If the file is damaged, is of another kind, or is from a newer release.

    Example:
        ```python
        furbi.fit(model, y, group, checkpoint="run.npz")
        draws = furbi.read_checkpoint("run.npz")
        ```
    """
    _, header, arrays = read_archive(path, KIND, VERSION)
    site = header["settings"]["site"]
    prefixes = {"draws/samples/": "", "draws/other_draws/": "", "draws/": f"{site}_"}
    draws = {}
    for key, values in arrays.items():
        if prefix := next((each for each in prefixes if key.startswith(each)), None):
            draws[prefixes[prefix] + key.removeprefix(prefix)] = values
    return draws


def _name(prefix: str, path: Any) -> str:
    return f"{prefix}/{jax.tree_util.keystr(path, simple=True, separator='/')}"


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
