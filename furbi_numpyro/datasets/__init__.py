"""The data of Ascolani, Franzolini, Lijoi and Prünster's studies, and the Palmer penguins.

The loaders need the extra `data`. `load_returns`, `load_monthly_returns` and `load_brandsma` download their file once,
at a pinned commit and checksum, into the user's cache. If the environment variable `FURBI_DATA_DIR` names a folder,
they read the file from there as it is and never use the network. The simulations need nothing extra.
"""

from furbi_numpyro.datasets.penguins import Penguins, load_penguins
from furbi_numpyro.datasets.returns import MonthlyReturns, Returns, load_monthly_returns, load_returns
from furbi_numpyro.datasets.schools import Brandsma, load_brandsma
from furbi_numpyro.datasets.simulations import GroupedSample, IncompleteTable, missing_entries, three_means, two_means

__all__ = [
    "Brandsma",
    "GroupedSample",
    "IncompleteTable",
    "MonthlyReturns",
    "Penguins",
    "Returns",
    "load_brandsma",
    "load_monthly_returns",
    "load_penguins",
    "load_returns",
    "missing_entries",
    "three_means",
    "two_means",
]
