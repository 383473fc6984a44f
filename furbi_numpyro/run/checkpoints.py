"""Saving a run between chunks, and resuming it.

A checkpoint is an archive (see `storage/archive.py`). Its header has the run's "settings", a digest of its "data", the
signature of its "density", and the "iteration", "truncation", "thinning" and "num_draws" that it has reached. Its
arrays are the leaves of each `ChainState` under "state/", and those of the `Record` under "draws/", named by their
paths.
"""

import os
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from furbi_numpyro.gibbs.state import ChainState
from furbi_numpyro.internals.jaxprs import key_as_data
from furbi_numpyro.internals.numpyro_stack import with_handler_lock
from furbi_numpyro.posterior.assembly import Record, View
from furbi_numpyro.run.chains import Chains, Plan
from furbi_numpyro.sites.model import identity
from furbi_numpyro.sites.model.info import ModelInfo
from furbi_numpyro.storage.archive import Arrays, read_archive, write_archive
from furbi_numpyro.storage.migrations import checkpoints as migrations

KIND = "checkpoint"
VERSION = 4
# The file holds all the draws so far, so it is rewritten only as often as takes this share of the time.
WRITING_SHARE = 0.05


class Checkpoint:
    """A file of one run. One that belongs to another run is refused before any sweep, and never written.

    Attributes:
        settings: Those of the saved run; none if there is no file yet.
    """

    @with_handler_lock
    def __init__(self, path: str | os.PathLike[str], info: ModelInfo, view: View) -> None:
        self.path = path
        self.settings: dict[str, Any] = {}
        self._view = view
        self._due = 0.0
        self._identity: dict[str, Any] = {
            "data": info.data_digest(),
            "density": identity.signature(info.call, info.data),
        }
        self._saved: tuple[int, dict[str, Any], Arrays] | None = None
        if os.path.exists(path):
            version, header, arrays = read_archive(path, KIND, VERSION)
            if header["data"] != self._identity["data"]:
                raise self._refusal("other data")
            header, arrays = migrations.upgraded(version, header, arrays, info)
            if header["density"] is None or not identity.agree(self._identity["density"], header["density"]):
                raise self._refusal("another model or other priors")
            self.settings = header["settings"]
            self._saved = version, header, arrays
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

    def resume(self, plan: Plan) -> Chains:
        """Returns the plan's chains as the file has them, or at their start if there is no file yet."""
        if self._saved is None:
            return Chains(plan)
        version, header, arrays = self._saved
        self._saved = None
        # A run that is to converge may have doubled, and a default truncation may have grown.
        stage = plan.schedule._replace(thinning=header["thinning"], num_draws=header["num_draws"])
        chains = Chains(plan._replace(schedule=stage), header["truncation"])
        fresh = _arrays_of(chains.progress[1], chains.record)
        arrays = migrations.completed(version, arrays, fresh, plan.datasets[0])
        for name, like in fresh.items():
            if name not in arrays or (name.startswith("state/") and arrays[name].shape != like.shape):
                raise self._refusal("a sampler with another state")
            if name.startswith("draws/"):
                like[:, : arrays[name].shape[1]] = arrays[name]

        def restore(path: Any, like: jax.Array) -> jax.Array:
            plain = key_as_data(like)
            array = jnp.asarray(arrays[_name("state", path)], plain.dtype)
            return array if plain is like else jax.random.wrap_key_data(array, impl=jax.random.key_impl(like))

        chains.progress = header["iteration"], jax.tree.map_with_path(restore, chains.progress[1])
        return chains

    def save(self, chains: Chains) -> None:
        """Replaces the file, atomically, once the chains have made a sweep."""
        iteration, states = chains.progress
        if not iteration:
            return
        began = time.monotonic()
        record = jax.tree.map(lambda x: x[:, : chains.num_made], chains.record)
        header = self._identity | {"settings": self.settings, "iteration": iteration, "truncation": chains.truncation}
        header |= {"thinning": chains.schedule.thinning, "num_draws": chains.schedule.num_draws}
        write_archive(self.path, KIND, VERSION, header, _arrays_of(states, record))
        self._due = began + (time.monotonic() - began) / WRITING_SHARE

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"The checkpoint {os.fspath(self.path)} is of a run with {cause}.{self._view.remark_on_checkpoint} It was "
            "left as it is, and `furbi.read_checkpoint` gives its draws. To start again, give another path or delete "
            "it."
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


def _arrays_of(states: list[ChainState], record: Record) -> Arrays:
    trees = {"state": states, "draws": record}
    return {_name(key, at): key_as_data(x) for key, tree in trees.items() for at, x in jax.tree.leaves_with_path(tree)}


def _name(prefix: str, path: Any) -> str:
    return f"{prefix}/{jax.tree_util.keystr(path, simple=True, separator='/')}"
