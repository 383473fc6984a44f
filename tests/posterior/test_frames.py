"""The tables of a posterior as data frames, and in a notebook."""

import numpy as np
import pytest

import furbi_numpyro as furbi
from tests.posterior.builders import random_draws, with_units

POST = furbi.Posterior(with_units(random_draws("scales")))


def test_named_rows_become_the_index_in_pandas_and_a_column_in_polars():
    for table in (POST.summary(), POST.contrast(0, 1, column="a"), furbi.compare({"only": POST})):
        frame, other = table.to_frame(), table.to_frame("polars")
        assert list(frame.index) == other["name"].to_list() == list(table) and (frame.dtypes == "float64").all()
        assert frame.iloc[0].to_dict() == next(iter(table.values()))
        np.testing.assert_array_equal(other.drop("name").to_numpy(), frame)
        assert table._repr_html_().count("<tr>") == 1 + len(table)
    assert POST.scores().to_frame().loc["waic"].tolist() == [POST.scores().waic, POST.scores().waic_se]
    with pytest.raises(ValueError, match="pandas"):
        POST.summary().to_frame("numpy")


def test_clusters_and_bands_have_a_row_for_each_cell():
    table = POST.cluster_table([0, 0, 0, 1, 0, 1, 0])
    frame = table.to_frame("polars")
    assert frame.select("cluster", "group", "rows").rows() == [
        (0, None, 5),
        (0, "0", 4),
        (0, "1", 1),
        (1, None, 2),
        (1, "1", 2),
    ]
    assert frame["mean b"][3] == table.overall_mean[1, 1] and frame["mean a"][2] is None
    band = POST.density([[1.7e9, 0.0]], 0, columns=["a", "b"])
    assert band.to_frame().iloc[0].to_dict() == {
        "grid_0": 1.7e9,
        "grid_1": 0,
        "mean": band.mean[0],
        "lower": band.lower[0],
        "upper": band.upper[0],
    }
