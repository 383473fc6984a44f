"""Which columns of labels pass as groups."""

import datetime

import numpy as np
import pandas as pd
import pytest

from furbi_numpyro.tables.grouping import read_groups

NOISE = np.random.default_rng(0).normal(size=300)


def check(group):
    read_groups(group, "group")


@pytest.mark.parametrize("group", [NOISE, NOISE[:12], (170 + 3 * NOISE).round(1), (1e5 + 2e4 * NOISE).astype(int)])
def test_a_continuous_group_is_refused_until_it_is_text(group):
    with pytest.raises(ValueError, match=f"`group` looks continuous.*such as {group[0]} at row 0.*bands"):
        check(group)
    check(group.astype(str))


@pytest.mark.parametrize(
    "group",
    [
        np.arange(2000) // 2,
        np.arange(2000) // 2 + 1.0,
        np.arange(8),
        [0.5, 1.0, 2.5],
        [0.5, 1.0, 2.5] * 100,
        np.repeat(np.arange(30) / 4, 5),
        [1.0, np.inf] * 20,
        [True, False] * 20,
        np.arange(40).astype("timedelta64[us]"),
        [datetime.date(2020, 1, day) for day in range(1, 30)],
        pd.Series([("f", 1), ("m", 1)]),
        ["1.1", "1.10", "A+", "A-", "1 1", "11"],
    ],
)
def test_codes_doses_and_distinct_labels_pass_in_silence(group):
    check(group)


@pytest.mark.parametrize(
    ("usual", "rare", "shown"),
    [
        ("Male", "Male ", "'Male' and 'Male '"),
        ("Male", "male", "'Male' and 'male'"),
        ("New York", "New  York", "'New  York' and 'New York'"),
        ("Male", "Male\u200b", r"'Male' and 'Male\u200b'"),
        ("caf\u00e9", "cafe\u0301", r"'cafe\u0301' and 'caf\xe9'"),
        (1, "1", "1 and '1'"),
        ("1", "1.0", "'1' and '1.0'"),
    ],
)
def test_two_spellings_are_refused_unless_the_type_is_categorical(usual, rare, shown):
    group = [usual, "other", usual, rare]
    with pytest.raises(ValueError, match="row 3") as caught:
        check(group)
    assert shown in str(caught.value)
    check(pd.Categorical(group))
    check(pd.Series(group, dtype="category"))
