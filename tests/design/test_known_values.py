"""`adjust`, `subjects`, `ordered` and `by` take their values in the same ways."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.designs import multi_site
from nhc_accel import InputWarning, Networks, compare, fit

A, _, KNOWN = multi_site(0, m=24, n=8, sites=3)
NAMES = [f"sub-{k + 1:02}" for k in range(24)]
NETWORKS = Networks(A, NAMES, range(8))
SITES = KNOWN["site"]
SHUFFLED = pd.Series(SITES, NAMES).sample(frac=1, random_state=0)
WAYS = {
    "list": SITES,
    "array": np.array(SITES),
    "by name": SHUFFLED,
    "dictionary": SHUFFLED.to_dict(),
    "by number": SHUFFLED.rename(lambda name: int(name[4:])).rename_axis("subject"),
    "filtered": pd.Series(SITES, range(0, 48, 2)),
}


def adjusted(adjust):
    return fit(NETWORKS, adjust=adjust).study_design.nuisances


@pytest.mark.parametrize("values", WAYS.values(), ids=WAYS)
def test_each_way_gives_each_network_its_own_value(values):
    assert adjusted({"site": values}).values["site"].tolist() == SITES
    assert [x.tolist() for x in adjusted(values).values.values()] == [SITES]
    assert fit(NETWORKS, subjects=values).study_design.subjects == SITES
    expected = compare(NETWORKS, by=SITES, permutations=99).share
    assert compare(NETWORKS, by=values, permutations=99).share == expected


def test_times_are_joined_by_name():
    times = dict(zip(NAMES[::-1], range(24), strict=True))
    assert fit(NETWORKS, ordered=times).study_design.series.order.tolist() == list(
        range(23, -1, -1)
    )


@pytest.mark.parametrize(
    ("name", "values", "is_category"),
    [
        ("x", np.arange(24) % 3 + 1, True),
        ("x", np.array([127, 245, 310, 458, 566, 619, 731, 904] * 3), True),
        ("x", np.arange(24) % 3 + 1.0, False),
        ("site", np.arange(24) % 3 + 1.0, True),
        ("x", np.arange(24) // 2 + 20, False),
        ("x:category", np.arange(24) // 2 + 20, True),
        ("x", pd.Categorical(np.arange(24) // 2 + 20), True),
        ("x:quantity", np.arange(24) % 3, False),
    ],
)
def test_whole_numbers_follow_the_rule_of_tables_unless_told(name, values, is_category):
    assert bool(adjusted({name: values}).categories) == is_category


@pytest.mark.parametrize(
    "options",
    [
        {"subjects": True},
        {"adjust": True},
        {"ordered": 1},
        {"adjust": {"x": 3}},
        {"subjects": np.ones((24, 2))},
        {"subjects": pd.Series(SITES).sample(frac=1, random_state=0)},
        {"subjects": pd.Series(SITES, [f"other {k}x" for k in range(100, 124)])},
    ],
)
def test_what_could_be_misread_is_a_value_error(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fit(NETWORKS, **options)


def test_the_fit_and_predict_say_what_they_took_the_design_to_be():
    with pytest.warns(InputWarning, match="'SITE 0' was taken as 'site 0'"):
        result = fit(
            NETWORKS,
            adjust={"site": [x.upper() if k < 3 else x for k, x in enumerate(sorted(SITES))]},
        )
    with pytest.warns(InputWarning, match="taken as the fit's 'site 0'"):
        assert result.predict(A[:1], adjust=["Site 0"]) == result.labels[0]
    region = np.where(np.array(SITES) == "site 0", "north", "south")
    assert "'region' is determined by 'site'" in str(
        fit(NETWORKS, adjust={"site": SITES, "region": region}).notes
    )
    explanation = fit(NETWORKS, adjust={"site": SITES}).explain({"id": NAMES, "region": region})
    assert "wholly determine 'region'" in repr(explanation)
