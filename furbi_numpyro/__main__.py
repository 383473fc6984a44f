"""The demonstration: `python -m furbi_numpyro` fits the body mass of penguins by sex. It needs no network."""

import argparse
import importlib.util
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from furbi_numpyro import datasets, plots
from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.tables.fits import fit_groups


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m furbi_numpyro", description="Fit penguins' body mass by sex.")
    parser.add_argument("--output", type=Path, default=Path("furbi_demo.png"), help="the picture (%(default)s)")
    output = parser.parse_args(argv).output
    can_plot = importlib.util.find_spec("matplotlib") is not None
    if can_plot and (problem := _why_not_saved(output)):
        parser.error(f"--output: {problem}")

    try:
        birds = datasets.load_penguins()
    except ImportError:
        # As many birds as the real ones: two thirds of a light species, and males heavier in both.
        rng = np.random.default_rng(0)
        sex = np.repeat(["female", "male"], [165, 168])
        mass = rng.normal(3400 + 1300 * (rng.random(len(sex)) < 1 / 3) + 700 * (sex == "male"), 300)
        print(f"Body mass in grams of {len(sex)} simulated penguins.")
        print("For the real ones, install the extra `data`: pip install 'furbi-numpyro[data]'.")
    else:
        known = birds.sex != ""
        mass = birds.body_mass_g[known]
        sex = birds.sex[known]
        unknown = (~known).sum()
        print(f"Body mass in grams of {len(sex)} Palmer penguins. {unknown} more, of unknown sex, are left out.")
    print('Fitting furbi.fit_groups(mass, sex, num_samples="auto") now; the first run also compiles.\n', flush=True)
    post = fit_groups(mass, sex, num_samples="auto")
    print(post.summary(), _reading(post), sep="\n\n", end="\n\n")
    if can_plot:
        from matplotlib.figure import Figure  # Without pyplot, no display is needed.

        figure = Figure(figsize=(7, 4.2), layout="constrained")
        plots.density(post, ax=figure.subplots()).set_xlabel("body mass (g)")
        figure.savefig(output, dpi=150)
        print(f"Saved the densities in {output}.")
    else:
        print("For a picture of the densities, install the extra `plots`: pip install 'furbi-numpyro[plots]'.")


def _reading(post: Posterior) -> str:
    positive = np.mean(post.samples["rho"] > 0)
    return (
        f"The clusters, found without knowing the species:\n{post.cluster_table()}\n\n"
        "`num_clusters` is larger because it also counts small and overlapping clusters that come and go.\n"
        "A cluster with both sexes is a hyper-tie: each has its own mean there, and `rho` correlates the two.\n"
        f"It is positive with probability {positive:.2f}; if so, heavy females go with heavy males."
    )


def _why_not_saved(output: Path) -> str | None:
    """Says why the picture could not be saved. It is asked before the fit, so that a typo does not cost the wait."""
    from matplotlib.backend_bases import FigureCanvasBase

    if not output.parent.is_dir():
        return f"there is no folder {output.parent}."
    if output.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        return f"{output} must end in the suffix of a picture, such as .png, .svg or .pdf."
    return None


if __name__ == "__main__":
    main()
