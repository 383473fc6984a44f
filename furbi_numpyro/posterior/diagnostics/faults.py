"""What may be wrong with a run, in words that say what to do about it."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from furbi_numpyro.posterior.diagnostics.convergence import FEWEST_DRAWS
from furbi_numpyro.posterior.diagnostics.quantities import subscript
from furbi_numpyro.posterior.draws import Draws

# Each quantity's name leads to its estimates and diagnostics, as in a summary.
Entries = Mapping[Hashable, dict[str, Any]]

# An R-hat above this is warned of. A lower limit would catch more stuck chains, and warn of more short but sound runs.
LARGEST_R_HAT = 1.05
# With this many effective draws, the Monte Carlo error of a mean is a tenth of the standard deviation.
SMALLEST_EFFECTIVE_SIZE = 100
# With k clusters, a truncation error this large can move the probability of a partition's event by k / 2 times as much.
TRUNCATION_TOLERANCE = 0.005


def all_warnings(draws: Draws, rows: Entries, awaited: Entries) -> Iterator[str]:
    """Lists what is wrong with some quantities, with the mixing of the `awaited` ones, or with the run."""
    if broken := [name for name, row in rows.items() if row["mean"] is None]:
        yield f"Some draws of {_list(broken)} are NaN or infinite, so they have no summary."
    if draws.run.is_markov_chain and draws.measure.shape[1] < FEWEST_DRAWS:
        yield f"With fewer than {FEWEST_DRAWS} draws per chain, mixing cannot be judged. Raise `num_samples`."
    yield from mixing_warnings(draws, awaited)
    yield from filter(None, [unmoved_warning(draws), truncation_warning(draws), divergence_warning(draws)])


def mixing_warnings(draws: Draws, rows: Entries, length: str | None = None) -> Iterator[str]:
    """Names the quantities whose chains disagree, and then those that have few effective draws.

    `length` is the argument of a run that waits for these quantities, if there is one.
    """
    # A built-in model chooses the number of sweeps, so the user may not know it.
    longer = f"`num_samples`, now {draws.run.num_sweeps:,}"
    if draws.run.extend is not None:
        further = length or f"num_samples={3 * draws.run.num_sweeps}"
        longer += f", or go on from where the chains are with `post = post.extend({further})`"
    elif length is not None and draws.run.waited_only_for_answers:
        longer += f", or fit with {length}"
    # The truncated mass is a property of the algorithm, and so skewed that its diagnostics mislead.
    with_r_hat = {
        name: row for name, row in rows.items() if row.get("r_hat") and not str(name).endswith("truncated_mass")
    }
    if apart := {name: row["r_hat"] for name, row in with_r_hat.items() if row["r_hat"] > LARGEST_R_HAT}:
        yield (
            f"The chains have not mixed: R-hat is above {LARGEST_R_HAT} for {_list(list(apart))} (up to "
            f"{max(apart.values()):.2f}). Do not rely on these results; raise `num_warmup` and {longer}."
        )
    sizes = {name: min(row["n_eff"], row["n_eff_tail"]) for name, row in with_r_hat.items()}
    if slow := {name: size for name, size in sizes.items() if size < SMALLEST_EFFECTIVE_SIZE}:
        yield (
            f"There are fewer than {SMALLEST_EFFECTIVE_SIZE} effective draws of {_list(list(slow))} (as few as "
            f"{min(slow.values()):.0f}), so their estimates are noisy. Raise {longer}."
        )


def unmoved_warning(draws: Draws) -> str | None:
    """Names the latent sites that keep one value in each chain, of which R-hat and effective sizes can say nothing.

    Each entry of a discrete site counts. A continuous one counts as a whole, since a constraint may fix some entries.
    """
    if draws.measure.shape[1] < FEWEST_DRAWS:
        return None
    unmoved: list[str] = []
    chains_agree = True
    for name, values in draws.sites.samples.items():
        if f"site_{name}" not in draws.run.moves:
            continue
        is_still = (values == values[:, :1]).all((0, 1))
        if is_still.size and is_still.all():
            unmoved.append(name)
        elif values.dtype.kind != "f":
            unmoved += [subscript(name, tuple(index)) for index in np.argwhere(is_still).tolist()]
        else:
            continue
        chains_agree &= not (is_still & (values[:, 0] != values[0, 0]).any(0)).any()
    if not unmoved:
        return None
    said = f"The draws of {_list(unmoved)} never moved within a chain"
    if not chains_agree:
        return f"{said}, and the chains are stuck at different values. Do not rely on these results."
    return (
        f"{said}, so their mixing cannot be judged. Either the data leave no doubt of the value, or the sampler is "
        "stuck at it. Chains start apart, so see whether more of them (`num_chains`) all find the same value."
    )


def truncation_warning(draws: Draws) -> str | None:
    """Returns what to tell the user if the truncation was too small, and otherwise None."""
    error = float(np.mean(draws.run.truncation_error))
    if error <= TRUNCATION_TOLERANCE:
        return None
    size = draws.num_common_atoms
    return (
        f"The fit of {draws.subject} needs more than its truncation of {size} atoms, with up to "
        f"{np.max(draws.measure.num_clusters):.0f} clusters and an error of {error:.1%}, so the posterior may be "
        "biased. " + _more_atoms(draws, 2 * size)
    )


def _more_atoms(draws: Draws, truncation: int) -> str:
    """Says how this user can ask for a larger truncation."""
    if draws.run.is_of_gibbs_kernel:
        option = f"sampler=functools.partial(furbi.{draws.run.method}, truncation={truncation})"
        return f"Give truncation={truncation} to the kernel, as in {option}."
    if draws.is_built_in:
        return "Leave `sampler` out, for a Gibbs kernel whose truncation grows as the data need."
    return f"Give truncation={truncation} to furbi.sample."


def divergence_warning(draws: Draws) -> str | None:
    """Returns what to tell the user if the update of the model's parameters diverged, and otherwise None."""
    diverging = draws.run.diverging
    if not diverging.any():
        return None
    remedy = (
        "Take smaller steps: sampler=functools.partial(furbi.BlockedGibbs, inner_kernel=functools.partial(NUTS, "
        "target_accept_prob=0.995))."
        if draws.is_built_in
        else "Reparameterise the model, or give `inner_kernel` a higher `target_accept_prob`."
    )
    return (
        f"The update of the model's parameters diverged in {int(diverging.sum()):,} of {diverging.size:,} draws, which "
        f"can bias them. {remedy}"
    )


def _list(names: Sequence[Hashable]) -> str:
    return ", ".join(map(str, names[:5])) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
