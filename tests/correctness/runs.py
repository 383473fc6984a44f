"""What the sampler tests share: the kernels, which of them run by default, and one way to fit."""

import pytest

import furbi_numpyro as furbi

BLOCKED, MARGINAL, SERIES = KERNELS = furbi.BlockedGibbs, furbi.MarginalGibbs, furbi.FergusonKlassGibbs


def spread(table, wholly_slow=()):
    """Parameters `(name, kernel)` from each name's kernels. All but its first are slow, since each must compile."""
    return [
        pytest.param(
            name, kernel, id=f"{name}-{kernel.__name__}", marks=[pytest.mark.slow] * (index > 0 or name in wholly_slow)
        )
        for name, kernels in table.items()
        for index, kernel in enumerate(kernels)
    ]


def starting_with(kernel):
    return (kernel, *(other for other in KERNELS if other is not kernel))


def fit(model, *args, sampler, num_warmup=500, num_samples=30_000, **options):
    return furbi.fit(
        model,
        *args,
        sampler=sampler,
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=1,
        progress_bar=False,
        **options,
    )
