"""Columns whose levels fix one another's, as towns fix their regions."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special

import furbi_numpyro as furbi
from furbi_numpyro.inputs.frames import columns_of
from furbi_numpyro.tables.columns import levels
from furbi_numpyro.tables.columns.nesting import NestedLevels
from furbi_numpyro.tables.columns.schema import Schema

N = 400


def towns(num_towns=12, num_regions=4, holes=0.15):
    """Returns a table in which towns fix regions and regions fix coasts, and the same with holes."""
    rng = np.random.default_rng(0)
    town = rng.integers(num_towns, size=N)
    region = town % num_regions
    whole = pd.DataFrame({"town": [f"t{x}" for x in town], "region": [f"r{x}" for x in region]})
    whole = whole.assign(income=region + rng.normal(size=N), coast=np.where(region < 2, "east", "west"))
    return whole, whole.mask(rng.random(whole.shape) < holes)


def read(frame):
    columns = columns_of(frame, "table")
    schema = Schema.of(columns, {"town": "nominal"}, np.zeros(len(frame), int), ())
    return schema, schema.read(columns, "table")


def outer_names(frame):
    return {x.name: x.outer.name for x in read(frame)[0].codings if isinstance(x, NestedLevels)}


def test_nested_columns_take_fewer_coordinates_and_are_stored_whole():
    _, frame = towns()
    assert outer_names(frame) == {"town": "region", "region": "coast"}
    schema, _ = read(frame)
    assert schema.width == 5
    assert Schema.from_json(json.loads(json.dumps(schema.to_json(), allow_nan=False))) == schema


@pytest.mark.parametrize(("num_towns", "holes"), [(4, 0.15), (12, 0.15), (60, 0.6)])
def test_the_towns_divide_the_latent_space_and_every_row_decodes_to_itself(num_towns, holes):
    schema, values = read(towns(num_towns, holes=holes)[1])
    (town,) = (x for x in schema.codings if x.name == "town")
    assert any(isinstance(x, NestedLevels) for x in schema.codings)
    assert (-1 in getattr(town, "outer_places", ())) == (num_towns == 60)
    latent = np.random.default_rng(0).normal(size=(5000, town.width))
    inside = ((town.boxes[:, None, :, 0] < latent) & (latent <= town.boxes[:, None, :, 1])).all(-1)
    assert (inside.sum(0) == 1).all()

    nodes = levels.shifted_nodes(town.boxes, np.array(town.counts), town.deciding_order)
    shifted = town.boxes - np.r_[0, np.random.default_rng(1).normal(size=nodes.max())][nodes][..., None]
    assert nodes.any() or num_towns == 4
    assert (((shifted[:, None, :, 0] < latent) & (latent <= shifted[:, None, :, 1])).all(-1).sum(0) == 1).all()

    boxes, gain = schema.encode(values)
    assert np.isfinite(gain).all()
    middles = special.ndtri(special.ndtr(boxes).mean(-1))
    np.testing.assert_allclose(np.where(np.isnan(values), np.nan, schema.decode(middles)), values, atol=1e-6)


def test_columns_are_not_nested_on_weak_or_contrary_evidence():
    whole, _ = towns()
    pair = whole[["town", "region"]]
    assert outer_names(pair) == {"town": "region"}
    assert outer_names(pair.iloc[:16]) == {}
    assert outer_names(pair.assign(region=np.where(np.arange(N) < 40, "r0", pair.region))) == {}
    with pytest.warns(UserWarning, match="Row 0 has 't10' in 'town' and 'r0' in 'region'"):
        schema, values = read(pair.assign(region=np.where(np.arange(N) == 0, "r0", pair.region)))
    assert schema.codings[0].outer.name == "region"
    np.testing.assert_allclose(np.exp(schema.encode(values)[1][:2]), [1 / N, 1])
    assert outer_names(pair.assign(town=pair.town.mask(pair.region == "r1"))) == {}


def test_two_columns_within_one_are_both_nested_unless_rows_set_them_apart():
    whole, _ = towns()
    frame = whole[["town", "region"]].assign(shop=whole.region + np.where(np.arange(N) % 2, "a", "b"))
    frame = frame.assign(shop=frame.shop.where(np.arange(N) % 3 > 0, whole.region + "c"))
    assert outer_names(frame) == {"town": "region", "shop": "region"}
    frame.loc[:5] = "t0", None, "r1a"
    assert len(outer_names(frame)) == 1


@pytest.mark.slow
def test_a_town_gives_its_region_in_every_answer(tmp_path):
    whole, frame = towns()
    furbi.fit_table(frame, num_warmup=100, num_samples=100, progress_bar=False).save(tmp_path / "fit")
    post = furbi.load(tmp_path / "fit")
    regions = dict(zip(whole.town, whole.region, strict=True))
    imputed = post.impute()
    for table in (*imputed.frames(), post.predict(num_draws=500)):
        assert (table.town.map(regions) == table.region).all()
    known = frame.town.notna()
    assert (imputed.frame().coast == whole.coast)[known].all()

    assert (imputed.frame().town.map(regions) == imputed.frame().region).all()
    with pytest.raises(ValueError, match="needs groups"):
        post.group_table(column="income")

    given = {"town": "t2"}
    np.testing.assert_allclose(post.density(["r1", "r2"], columns="region", given=given).mean, [0, 1], atol=0.01)
    np.testing.assert_allclose(post.cdf(["east", "west"], columns="coast", given=given).mean, [0, 1], atol=0.01)
    of_region = post.density([f"t{x}" for x in range(12)], columns="town", given={"region": "r2"}).mean
    assert np.flatnonzero(of_region).tolist() == [2, 6, 10]
    assert of_region.sum() == pytest.approx(1, abs=0.02)
    with pytest.raises(ValueError, match="density zero"):
        post.density([0.0], columns="income", given={"town": "t2", "region": "r1"})

    new = pd.DataFrame({"town": "t2", "region": ["r2", "r3"], "income": 2.0, "coast": "west"})
    with pytest.warns(UserWarning, match="Row 1 has 't2' in 'town' and 'r3' in 'region'"):
        assert np.isfinite(post.log_density(new)).tolist() == [True, False]
