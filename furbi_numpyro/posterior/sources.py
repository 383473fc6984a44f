"""Where draws come from. The samplers register how to read each source, so that none of them is imported here."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any, NamedTuple

from furbi_numpyro.posterior.plates import AnyDraws, PlateDraws


class Rerun(NamedTuple):
    """Draws that have been made, and the model that they are of."""

    draws: AnyDraws
    model: Callable[..., Any]


@singledispatch
def draws_of(source: Any, args: tuple, kwargs: dict[str, Any], site: str | None) -> AnyDraws:
    """Reads one FuRBI site's draws from a finished run or a `Rerun`, given the model's arguments."""
    raise ValueError(f"`mcmc` must be a numpyro.infer.MCMC that has run, got {type(source).__name__}.")


def with_model(draws: AnyDraws, model: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> AnyDraws:
    """Returns the same draws, able to run their model again."""
    require_own_model(draws, "`with_model`")
    require_whole(draws, "`with_model`")
    if not callable(model):
        raise ValueError(f"`with_model`: `model` must be the function that was fitted, got {model!r}.")
    return draws_of(Rerun(draws, model), args, kwargs, draws.overall.site)


def select(draws: AnyDraws, site: str | None, index: int | None) -> AnyDraws:
    """Returns the draws of another FuRBI site of the same run, or of one entry of a plate, or of both."""
    if site is None and index is None:
        raise ValueError("`select` needs the name of a FuRBI `site`, or an `index` in a plate of measures.")
    own = draws.overall
    if site not in (None, own.site):
        if site not in own.sites.other_measures:
            known = [own.site, *own.sites.other_measures]
            raise ValueError(f"`site` must name one of the model's FuRBI sites, {known}; got {site!r}.")
        require_whole(draws, "`select(site=...)`")
        model, args, kwargs = own.sites.require_replay("`select(site=...)`").fitted_call()
        draws = draws_of(Rerun(draws, model), args, kwargs, site)
    if index is None:
        return draws
    if not isinstance(draws, PlateDraws):
        raise ValueError(
            f"`index` chooses among the entries of a plate of measures, and site {draws.site!r} has one measure."
        )
    return draws.entry(index)


def extended(draws: AnyDraws, num_samples: Any, progress_bar: bool) -> AnyDraws:
    """Returns the draws of the same chains, run further."""
    require_whole(draws, "`extend`")
    if (extend := draws.overall.run.extend) is None:
        raise ValueError(
            "`extend` needs the chains themselves, which only the result of `fit` or a built-in model holds, under a "
            "Gibbs kernel. A file, a pickle and the results of `with_model` and `select` do not. To go on "
            "in a later process, fit with a `checkpoint`."
        )
    return extend(num_samples, progress_bar)


def require_own_model(draws: AnyDraws, what: str) -> None:
    """Refuses `what`, the user's call, after a ready model."""
    if draws.overall.encoding.is_of_ready_model:
        raise ValueError(f"{what} is for a model of your own. After `fit_table` and its like, use `given=`.")


def require_whole(draws: AnyDraws, what: str) -> None:
    """Refuses `what` for one entry of a plate, whose model needs the measures of them all."""
    if not isinstance(draws, PlateDraws) and draws.sites.plate_index is not None:
        raise ValueError(f"{what} needs the fit of the whole plate. Call it before `select(index=...)`.")
