"""Every public name documents its arguments, its result and an example, and every example in the package runs.

An example may assume these names:

| Name | What it is |
|---|---|
| `furbi`, `np`, `jax`, `jnp`, `numpyro`, `dist` | the usual imports |
| `model` | the manual's first `model(y, group)`, with the latent sites `rho` and `theta` |
| `y`, `group` | `furbi.datasets.two_means(-10.0)` |
| `post` | `furbi.fit(model, y, group)` |
| `prior` | an `NFuRBI` of two groups, with fixed parameters |
| `rng_key` | `jax.random.key(0)` |

The models and the shapes of the data are those of the manual, whose compiled samplers `test_docs.py` leaves behind.
"""

import ast
import inspect
import re
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import rdata
from matplotlib import pyplot

import furbi_numpyro as furbi
from tests.datasets.test_datasets import write_workbook

pytestmark = pytest.mark.xdist_group("docs")

PACKAGE = Path(furbi.__file__).parent
EXAMPLE = re.compile(r"^Example:\n    ```python\n(.*?)^    ```", re.MULTILINE | re.DOTALL)
PUBLIC = {
    f"{module.__name__}.{name}".removeprefix("furbi_numpyro."): getattr(module, name)
    for module in (furbi, furbi.datasets, furbi.distributions, furbi.plots)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
METHODS = {
    f"{owner.__name__}.{name}": method
    for owner in (furbi.NFuRBI, furbi.Posterior, furbi.Predictions)
    for name, method in inspect.getmembers(owner, inspect.isroutine)
    if not name.startswith("_")
}


def docstrings_with_examples():
    for path in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            documented = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
            if documented and "Example:" in (text := ast.get_docstring(node) or ""):
                yield pytest.param(text, id=f"{path.stem}.{getattr(node, 'name', 'module')}")


def parameters(function):
    """`validate_args` is NumPyro's own, and means the same in every distribution."""
    return [name for name in inspect.signature(function).parameters if name not in ("self", "validate_args")]


def unmentioned(names, text):
    """A name counts as mentioned where it heads an entry of a section, or stands in a span of code."""
    text = EXAMPLE.sub("", text)
    marked = re.findall(r"^ +\**(\w+):", text, re.MULTILINE) + re.findall(r"`([^`]+)`", text)
    return set(names) - set(re.findall(r"\w+", " ".join(marked)))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_its_sections(name):
    public = PUBLIC[name]
    text = inspect.cleandoc(public.__doc__)
    assert EXAMPLE.search(text)
    if inspect.isclass(public):
        text += "\n" + inspect.cleandoc(public.__init__.__doc__ or "")
    else:
        assert "\nReturns:\n" in text
    # A posterior and its predictions come from a fit, and nobody calls their constructors.
    if public not in (furbi.Posterior, furbi.Predictions) and (names := parameters(public)):
        assert re.search(r"^(Args|Attributes):$", text, re.MULTILINE)
        assert not unmentioned(names, text)


@pytest.mark.parametrize("name", METHODS)
def test_a_public_method_says_what_it_returns_and_names_its_arguments(name):
    method = METHODS[name]
    text = inspect.getdoc(method)
    assert text.startswith("Returns ") or inspect.signature(method).return_annotation is None
    assert not unmentioned(parameters(method), text)


def model(y, group):
    rho = numpyro.sample("rho", dist.Uniform(-1, 1))
    theta = numpyro.sample("theta", dist.Gamma(3, 3))
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(theta)), furbi.NormalBase(0.0, 1.0, rho))
    furbi.sample("y", prior, furbi.NormalKernel(1.0), group=group, obs=y)


@pytest.fixture(scope="module")
def namespace():
    y, group = furbi.datasets.two_means(-10.0)
    post = furbi.fit(model, y, group, progress_bar=False)
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, 1.0, -0.8))
    imports = dict(furbi=furbi, np=np, jax=jax, jnp=jnp, numpyro=numpyro, dist=dist)
    return imports | dict(model=model, y=y, group=group, post=post, prior=prior, rng_key=jax.random.key(0))


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory):
    """A folder with small files in place of those that the loaders would download."""
    folder = tmp_path_factory.mktemp("data")
    write_workbook(folder)
    columns = pd.Index(["iqv", "iqp", "lpr", "apr", "sch", "lpo", "apo", "ses", "sex", "min", "rpg"], dtype=object)
    rdata.write_rda(folder / "brandsma.rda", {"brandsma": pd.DataFrame(np.ones((2, len(columns))), columns=columns)})
    return folder


@pytest.mark.parametrize("docstring", list(docstrings_with_examples()))
def test_an_example_runs(docstring, namespace, stand_ins, short_runs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FURBI_DATA_DIR", str(stand_ins))
    matplotlib.use("agg")
    (block,) = EXAMPLE.findall(docstring)
    exec(textwrap.dedent(block), dict(namespace))
    pyplot.close("all")
