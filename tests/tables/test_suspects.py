"""Tables as people have them are refused with the entry and the remedy, and clean tables are not."""

import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

from furbi_numpyro.inputs.frames import columns_of
from furbi_numpyro.tables.columns.suspects import refuse_suspects

N = 300
ROWS = np.arange(N)
RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=N)
AGE = RNG.normal(45, 9, N).round()
HEIGHT = RNG.normal(175, 9, N).round()
INCOME = RNG.lognormal(10, 0.7, N).round()
RATING = RNG.integers(1, 6, N)
VISITS = RNG.poisson(1, N)
TRAVEL = pd.Series(RNG.choice(["bike", "bus", "car", "foot"], N))
FLAGS = pd.DataFrame(RNG.random((N, 12)) < np.geomspace(0.01, 0.6, 12)).add_prefix("has_")


def messages(table, kinds=None):
    """The refusal of a table, or of a single column named "x". A warning is an error here."""
    table = table if hasattr(table, "columns") else pd.DataFrame({"x": table})
    try:
        refuse_suspects(columns_of(table, "table"), kinds or {})
    except ValueError as error:
        return [str(error)]
    return []


def written(form, values=AGE):
    return [form.format(int(value)) for value in values]


def planted(values, *entries, every=25):
    """Puts the first entry in row 1, the next in row 2 and so on, and again after `every` rows."""
    values = list(values)
    for offset, entry in enumerate(entries, 1):
        for row in range(offset, len(values), every):
            values[row] = entry
    return values


@pytest.mark.parametrize("stray", [".", "?", "n/a", "-", "#DIV/0!", "4O5", "not asked"])
@pytest.mark.parametrize("numbers", [written("{}"), written("{}", RATING), AGE.astype(int).tolist()])
def test_a_stray_text_among_numbers_is_named(numbers, stray):
    (message,) = messages(planted(numbers, stray))
    assert f"Column 'x' has {stray!r} at row 1" in message
    assert f"na_values=[{stray!r}]" in message


@pytest.mark.parametrize(
    "form",
    [
        "{} kg",
        "{}km/h",
        "{} m²",
        "${}",
        "{} €",
        "USD {}",
        "{}%",
        "{} 200",
        "{}\u202f200",
        "{}'200",
        "{},5",
        "\u2212{}",
        "{}",
    ],
)
def test_numbers_as_text_are_refused_unless_they_are_declared_categories(form):
    column = written(form)
    (message,) = messages(column)
    assert f"numbers as text, such as {column[0]!r} at row 0" in message
    assert messages(pl.DataFrame({"x": column})) == [message]
    assert messages(column, {"x": "nominal"}) == messages(pd.Categorical(column)) == []


def test_a_bound_a_placeholder_and_a_second_spelling_are_named():
    assert "'<0.5' at row 1" in messages(planted(written("{}"), "<0.5"))[0]
    assert "'?' at row 1" in messages(planted(TRAVEL, "?"))[0]
    assert "numbers as text" in messages(planted(written("{} kg"), "-"))[0]
    assert "both 'bus' and 'Bus ', the second at row 1" in messages(planted(TRAVEL, "Bus "))[0]


@pytest.mark.parametrize(
    "form", ["3/{}/21", "{}.3.21", "{}-Mar", "Mar-2{}", "2021-0{}", "202{}Q3", "Q3 202{}", "March {}, 2021", "{}:30"]
)
def test_short_dates_are_named(form):
    column = written(form, RATING)
    (message,) = messages(column)
    assert f"dates or times as text, such as {column[0]!r} at row 0" in message
    assert messages(column, {"x": "nominal"}) == []


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (written("{}.5 kg", ROWS), "'0.5 kg' at row 0.*Remove any unit"),
        (planted(written("{}", INCOME), "."), r"'\.' at row 1.*na_values"),
        (pd.date_range("2021", periods=N).strftime("%d-%b-%y"), "'01-Jan-21' at row 0.*to_datetime"),
        (pd.date_range("2021", periods=N), "dates or times.*days since the first"),
        (written("note {}", ROWS), "an identifier or free text.*'note 0' at row 0"),
    ],
)
def test_a_refusal_names_the_entry_and_its_remedy(column, expected):
    assert re.search(expected, messages(column)[0])


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        *((AGE, [code]) for code in (-1, -9, -99, -999, 99, 999, 9999, 99.9)),
        *((RATING, codes) for codes in ([9], [-1], [8, 9], [98, 99], [-9, -8], [-99, 99])),
        (RATING % 2, [9]),
        (VISITS, [-1]),
        (INCOME, [-1]),
        (INCOME, [9999]),
        (NOISE, [-9]),
        (100 * NOISE, [-99]),
    ],
)
def test_codes_for_missing_entries_are_named(values, codes):
    (message,) = messages(planted(values, *codes))
    assert f"Column 'x' has {' and '.join(map(str, codes))} in {12 * len(codes)} rows, the first being row 1" in message
    assert "code for a missing entry" in message
    with warnings.catch_warnings(action="ignore"):
        assert messages(planted(values, *codes), {"x": "real"}) == []


@pytest.mark.parametrize(
    ("values", "entry"),
    [(HEIGHT, 1750), (HEIGHT, 1.75), (HEIGHT[:20], 1750), (AGE, 450), (RATING, 55), (NOISE, -60)],
)
def test_one_far_value_is_only_warned_of(values, entry):
    with pytest.warns(UserWarning, match=f"Column 'x' has {entry} at row 1"):
        assert messages(planted(values, entry, every=N)) == []


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *((name, RNG.permutation(5000 + ROWS // 2)) for name in ("patient_id", "patientId", "subject", "household_no")),
        ("chick", ROWS // 3),
        ("who", written("P{:04}", ROWS // 3)),
        ("ID", np.minimum(ROWS, N - 2)),
    ],
)
def test_an_identifier_that_repeats_is_named(name, values):
    frame = pd.DataFrame({name: values})
    (message,) = messages(frame)
    assert f"Column {name!r} looks like an identifier" in message
    assert messages(frame, {name: "nominal"}) == []


@pytest.mark.parametrize(
    "dummies",
    [
        pd.get_dummies(TRAVEL),
        pd.get_dummies(TRAVEL, dtype=float).mask(np.random.default_rng(1).random((N, 4)) < 0.15),
        pd.get_dummies(TRAVEL).astype("boolean").mask(pd.Series(ROWS % 4 == 0), axis=0),
        pd.get_dummies(TRAVEL.mask(ROWS % 25 == 0), dtype=int),
        pd.get_dummies(TRAVEL, prefix="travel", drop_first=True),
        pd.get_dummies(TRAVEL).map({True: "Yes", False: "No"}.get),
        pd.DataFrame({"male": ROWS % 2, "female": 1 - ROWS % 2}),
    ],
)
def test_dummies_of_one_category_are_named_among_other_flags(dummies):
    frame = pd.concat([FLAGS.iloc[:, :6], dummies, FLAGS.iloc[:, 6:]], axis=1)
    (message,) = messages(frame)
    assert f"The columns {', '.join(map(repr, dummies))} look like dummies" in message
    assert messages(frame, {dummies.columns[0]: "binary"}) == []


def test_a_clean_table_gets_no_message():
    def cycle(*levels):
        return [levels[row % len(levels)] for row in ROWS]

    clean = {
        "age": np.sort(AGE),
        "income": INCOME,
        "rating": RATING,
        "visits": VISITS,
        "school": RNG.integers(0, 19, N),
        "year": 1900 + ROWS // 3,
        "paid": RNG.integers(0, 40, N),
        "mark": (85 + 12 * NOISE).round().clip(0, 100),
        "price": cycle(49, 99, 199, 299, 499, 999),
        "spent": INCOME * (NOISE > 0),
        "agreement": cycle(-2, -1, 1, 2),
        "cylinders": cycle(3, 4, 5, 6, 8),
        "cabin": cycle("1st", "2nd", "3rd", "crew"),
        "band": cycle("<20", "20-29", "30-39", "40-49", "50+"),
        "cohort": cycle("1935-", "1940-", "1945-", "1950-", "1955-"),
        "children": cycle("0", "1", "2", "3+"),
        "dose": cycle("5 mg", "10 mg", "20 mg"),
        "stage": cycle("1a", "1b", "2a", "2b", "3a", "3b"),
        "origin": cycle("1", "2", "3"),
        "month": cycle("Jan", "Feb", "Mar", "Apr"),
        "sign": cycle("+", "-"),
        "clinic": written("{}", 1 + ROWS % 30),
        "postcode": written("{:05}", 1000 + 37 * (ROWS % 15)),
        "genotype": pd.Categorical(cycle("aa", "Aa", "AA")),
        "coded": pd.Categorical(RATING),
        "constant": cycle(99),
    }
    assert messages(pd.concat([pd.DataFrame(clean), FLAGS], axis=1)) == []


@pytest.mark.parametrize("rows", [20, 300, 50_000])
def test_heavy_tails_are_seldom_suspected(rows):
    rng = np.random.default_rng(rows)
    shape = (rows, 100 if rows < 1000 else 2)
    laws = [rng.lognormal(0, 2, shape), rng.standard_t(3, shape), rng.negative_binomial(0.5, 0.15, shape)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert messages(pd.DataFrame(np.column_stack(laws))) == []
    # About one column of Student's law in two hundred has a value so far out.
    assert len(caught) <= 0.03 * shape[1]


def test_a_typeset_minus_does_not_hide_numbers():
    (message,) = messages([text.replace("-", "\N{MINUS SIGN}") for text in written("{}", ROWS % 14 - 5)])
    assert "numbers as text" in message


@pytest.mark.parametrize("dtype", [int, float])
def test_dates_written_as_numbers_are_refused_unless_declared(dtype):
    dates = pd.date_range("2020-11-01", periods=N // 3).repeat(3).strftime("%Y%m%d").astype(dtype)
    (message,) = messages(dates)
    assert "dates written as numbers, such as 20201101" in message
    assert not messages(dates, {"x": "real"})
