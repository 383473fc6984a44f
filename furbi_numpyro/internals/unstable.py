"""The names that JAX does not promise to keep. Each is None where it has gone, and its users then do without it."""

import functools
import importlib
import logging
from typing import Any

import jax


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return None


Tracer = _find("jax.core", "Tracer")
eval_context = _find("jax.core", "eval_context")
eval_jaxpr = _find("jax.core", "eval_jaxpr")
take_current_trace = _find("jax.extend.core", "take_current_trace")
dce_jaxpr = _find("jax.interpreters.partial_eval", "dce_jaxpr")
set_xla_metadata = _find("jax.experimental.xla_metadata", "set_xla_metadata")
serialize = _find("jax.experimental.serialize_executable", "serialize")
deserialize_and_load = _find("jax.experimental.serialize_executable", "deserialize_and_load")
get_topology_for_devices = _find("jaxlib.xla_client", "get_topology_for_devices")


@functools.cache
def report_untuned(consequence: str) -> None:
    """Logs, once in a process, that this version of JAX rules out a shortcut."""
    logging.getLogger("furbi_numpyro").warning(
        "furbi_numpyro: under JAX %s, %s. The results are not affected.", jax.__version__, consequence
    )
