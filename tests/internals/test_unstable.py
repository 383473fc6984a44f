"""The package imports and fits under a JAX that has none of the unstable names."""

import subprocess
import sys

from furbi_numpyro.internals import unstable

HIDDEN = """
import builtins, importlib, sys, warnings
import jax, numpyro, numpy as np

UNSTABLE = "jax.core", "jax.extend", "jax.interpreters", "jax.experimental", "jax._src", "jaxlib.xla_client"


def hiding(load):
    def hidden(name, *args, **kwargs):
        if name.startswith(UNSTABLE) and sys._getframe(1).f_globals["__name__"].startswith("furbi_numpyro"):
            raise ImportError(name)
        return load(name, *args, **kwargs)

    return hidden


builtins.__import__ = hiding(builtins.__import__)
importlib.import_module = hiding(importlib.import_module)
import furbi_numpyro as furbi
from furbi_numpyro.internals import unstable

assert unstable.Tracer is unstable.dce_jaxpr is unstable.serialize is unstable.take_current_trace is None
warnings.simplefilter("ignore")
y = np.r_[np.linspace(-1, 1, 8), np.linspace(9, 11, 8)]
for seed in range(2):
    post = furbi.fit_groups(y, np.arange(16) // 8, num_warmup=50, num_samples=50, seed=seed, progress_bar=False)
print(round(post.contrast(1, 0)["mean"]["mean"]))
"""


def test_this_jax_has_every_unstable_name():
    assert [name for name, value in vars(unstable).items() if value is None and not name.startswith("_")] == []


def test_without_them_a_fit_is_right_and_says_once_what_it_lacks(monkeypatch, tmp_path):
    monkeypatch.delenv("JAX_ENABLE_COMPILATION_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    run = subprocess.run([sys.executable, "-c", HIDDEN], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert 8 <= int(run.stdout) <= 10
    assert run.stderr.count("compiled as many small kernels") == run.stderr.count("cannot be kept on disk") == 1
