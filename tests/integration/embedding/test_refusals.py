"""What a Gibbs kernel cannot honour is refused by name, before anything is compiled."""

from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer import Predictive

import furbi_numpyro as furbi
from furbi_numpyro.gibbs.step import Chain
from furbi_numpyro.sites.model.call import any_atom
from furbi_numpyro.sites.model.info import inspect_model

Y = np.array([1.9, 2.4, -0.7, -2.1])
GROUP = np.array([0, 0, 1, 1])
PRIOR = furbi.NFuRBI(furbi.Hierarchical(1.0, 1.0), furbi.NormalBase(0.0, 2.0, 0.5))


def rows(y, likelihood=None):
    return furbi.sample("y", PRIOR, likelihood or furbi.NormalKernel(1.0), group=GROUP, obs=y)


def bound(model, *args):
    kernel = furbi.BlockedGibbs(model)
    info = inspect_model(model, args, {})
    kernel.require_able(info)
    return Chain(kernel.sampler, info, kernel.sampler.structure([info]))


@pytest.mark.parametrize("handler", [handlers.condition, handlers.substitute, handlers.do])
def test_no_handler_can_set_part_of_the_measure(handler):
    names = Predictive(rows, num_samples=1)(jax.random.key(0), Y).keys() - {"y"}
    assert {"y_atoms", "y_weights", "y_scores", "y_log_weights"} < names
    for name in names:
        with pytest.raises(ValueError, match=f"sets '{name}'.*sampler=NUTS"):
            furbi.fit(handler(rows, {name: 0.0}), Y)


def atoms_at_seven(site):
    return np.full(site["fn"].shape(), 7.0) if site["name"].endswith("y_atoms") else None


@pytest.mark.parametrize(
    "model",
    [
        handlers.condition(handlers.scope(rows, "a"), {"a/y_atoms": 7.0}),
        handlers.scope(handlers.condition(rows, {"y_atoms": 7.0}), "a"),
        handlers.substitute(handlers.scope(rows, "a"), substitute_fn=atoms_at_seven),
        handlers.condition(rows, condition_fn=atoms_at_seven),
    ],
)
def test_nor_under_a_scope_or_by_a_function(model):
    with pytest.raises(ValueError, match=r"sets '(a/)?y_atoms'"):
        furbi.BlockedGibbs(model).init(jax.random.key(0), 10, None, (Y,))
    # NUTS, SVI and `Posterior.from_mcmc` read the same model, and honour the handler.
    assert inspect_model(model, (Y,), {}).centre.sites


def test_handlers_that_do_not_reach_the_measure_are_taken():
    def with_own_site(y):
        rows(y - numpyro.sample("y_scores", dist.Normal()))

    assert bound(handlers.condition(with_own_site, {"y_scores": 1.0}), Y)
    assert bound(handlers.condition(handlers.scope(rows, "a"), {"y_atoms": 7.0}), Y)
    assert bound(handlers.substitute(rows, substitute_fn=lambda site: None), Y)


def test_handlers_on_the_site_itself_mean_what_they_do_in_numpyro():
    def model(y):
        numpyro.deterministic("returned", rows(y))

    conditioned = inspect_model(handlers.condition(model, {"y": Y}), (None,), {}).centre
    np.testing.assert_array_equal(conditioned.sites["y"].obs, Y)
    # An intervention changes what follows from the site, which is still fitted to its own rows.
    info = inspect_model(handlers.do(model, {"y": -Y}), (Y,), {})
    intervened = info.call.execute(info.data, any_atom, {})
    np.testing.assert_array_equal(intervened.sites["y"].obs, Y)
    np.testing.assert_array_equal(intervened.deterministic()["returned"], -Y)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda y: scan(lambda _, y: (None, rows(y)), None, np.stack([y, y])), "'y'.* inside `scan`"),
        (lambda y: cond(True, rows, rows, y), "'y'.* inside `scan`, `cond`"),
        (lambda y: jax.lax.scan(lambda _, y: (None, rows(y)), None, np.stack([y, y])), "lax.scan"),
        (lambda y: jax.vmap(rows)(np.stack([y, y])), "vmap"),
    ],
)
def test_a_site_inside_control_flow_is_said_to_be_there(model, message):
    with pytest.raises(ValueError, match=message):
        furbi.fit(model, Y)


@pytest.mark.parametrize("y", [Y, Y[:, None]], ids=["vector", "column"])
@pytest.mark.parametrize(
    "declare", [partial(numpyro.sample, fn=dist.Normal()), partial(numpyro.factor, log_factor=1.0)]
)
def test_a_likelihood_may_declare_no_site(y, declare):
    def likelihood(atom):
        declare("noise")
        return dist.Normal(atom, 1.0)

    with pytest.raises(ValueError, match="likelihood declares the site 'noise'"):
        furbi.fit(rows, y, likelihood)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"share": np.zeros(2)}, r"'share', which is none .*\['shares'\]"),
        ({"y_atoms": np.zeros(2)}, "'y_atoms', which is none"),
        ({"shares": np.ones(3) / 3}, r"'shares' the shape \(3,\), but it needs \(2,\)"),
        ({"shares": 0.0}, r"'shares' the shape \(\)"),
        ({"shares": np.full(2, np.nan)}, "'shares' a value that is not finite"),
        (np.zeros(2), "must be a dict"),
    ],
)
def test_a_bad_start_is_named(start, message):
    def model(y):
        rows(y - numpyro.sample("shares", dist.Dirichlet(np.ones(3)))[0])

    with pytest.raises(ValueError, match=f"`init_params`.*{message}"):
        furbi.BlockedGibbs(model).init(jax.random.key(0), 10, start, (Y,))
