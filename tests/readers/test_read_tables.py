import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from nhc_accel import InputWarning, MemoryLimitError, read_networks

pytestmark = pytest.mark.filterwarnings("ignore::nhc_accel.InputWarning")

CLEAN = """source,target,network,weight
NA,007,m10,1.5
007,NA,m10,2000
7,Zürich,m2,3
NA,7,m2,0.25
"""
EXPECTED = np.zeros((2, 4, 4))
EXPECTED[[1, 1, 0, 0], [2, 0, 1, 2], [0, 2, 3, 1]] = 1.5, 2000, 3, 0.25
# With the default timestamp, these bytes and the test id made of them would differ between workers.
GZIPPED = gzip.compress(CLEAN.encode(), mtime=0)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, name="edges.csv", **options):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_networks(path, **options)


def assert_clean(networks):
    assert networks.names == ["m2", "m10"]
    assert networks.nodes == ["007", "7", "NA", "Zürich"]
    assert_array_equal(networks.adjacency, EXPECTED)


def with_header(header):
    return header + CLEAN[CLEAN.index("\n") :]


SAME_AS_CLEAN = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": GZIPPED,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("2000", "2.000"),
    "thousands commas": CLEAN.replace("2000", '"2,000"'),
    "blanks": CLEAN.replace(",", "  "),
    "blanks and decimal commas": SEMICOLONS.replace(";", " "),
    "padded": CLEAN.replace(",", " , "),
    "sep line": "sep=;\n" + SEMICOLONS,
    "titles": "Flows from A, to B\nExported,2020\n\n" + CLEAN,
    "commented header": "# made today\n# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n \n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308"),
    "header case": with_header("SOURCE,Target,Network ,WEIGHT"),
    "other names": with_header("country_from,countryTo,migration_month,flights"),
    "unknown network name": with_header("from,to,condition,value"),
    "repeated rows": CLEAN.replace("m2,3", "m2,1\n7,Zürich,m2,2"),
}


@pytest.mark.parametrize("form", SAME_AS_CLEAN)
def test_messy_files_read_as_the_clean_one(tmp_path, form):
    assert_clean(read(tmp_path, SAME_AS_CLEAN[form]))


def test_frames_parquet_and_workbooks(tmp_path):
    (tmp_path / "e.csv").write_text(CLEAN, encoding="utf-8")
    frame = pd.read_csv(tmp_path / "e.csv", keep_default_na=False)
    frame.to_parquet(tmp_path / "e.parquet")
    frame.to_excel(tmp_path / "e.xlsx", startrow=2)
    for source in (frame, frame.set_index("network"), tmp_path / "e.parquet", tmp_path / "e.xlsx"):
        assert_clean(read_networks(source))
    with pytest.raises(ValueError, match=r"row 1: the source is empty.*keep_default_na"):
        read_networks(pd.read_csv(tmp_path / "e.csv"))
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        frame[:1].to_excel(book, sheet_name="old")
        frame.to_excel(book, sheet_name="new")
        frame["source"].to_excel(book, sheet_name="remarks", index=False)
    with pytest.raises(ValueError, match=r"'old', 'new'\. .*--key"):
        read_networks(tmp_path / "two.xlsx")
    assert_clean(read_networks(tmp_path / "two.xlsx", key="new"))


def test_typed_cells_become_plain_names():
    months = pd.to_datetime(["2020-02-01", "2020-01-01"])
    networks = read_networks(pd.DataFrame({"from": [1.0, 2.0], "to": [2, 10], "date": months}))
    assert (networks.names, networks.nodes) == (["2020-01-01", "2020-02-01"], ["1", "2", "10"])


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        (
            with_header("a,b,c,d"),
            "row 1: no source column.*--source",
            {"source": "a", "target": "b"},
        ),
        (CLEAN[CLEAN.index("\n") + 1 :], "--source", {"source": 1, "target": 2, "network": 3}),
        (with_header("from,to,month,year"), "'month', 'year' could each", {"network": "month"}),
        (
            CLEAN.encode("cp1252").replace(b"Z\xfc", "Züü".encode("cp1252") + b"\xe4"),
            "row 4.*--encoding",
            None,
        ),
        (CLEAN.replace("m2,3", "m2,about 3"), "row 4: the weight 'about 3'.*--missing", None),
        (CLEAN.replace("m2,3", "m2,NaN"), "row 4: the weight 'NaN'.*--missing", None),
        (CLEAN.replace("m2,3", "m2,"), "row 4: the weight ''", None),
        (CLEAN.replace("m2,3", "m2,1_0"), "row 4: the weight '1_0'", None),
        (CLEAN.replace("m2,3", 'm2,"3,5"'), "row 4.*different decimal mark", None),
        (CLEAN + "Checked,,,2004.75\n", "row 6: the target is empty.*leave them out", None),
        (CLEAN.replace("7,Z", "7,\0Z"), "row 4.*NUL", None),
        (CLEAN.replace("7,Z", '7,"Z'), "does not parse", None),
        (GZIPPED[:-9], "cut-off", None),
        (CLEAN[: CLEAN.index("\n")], "no rows", None),
        ("", "is empty", None),
    ],
)
def test_what_is_unclear_names_the_place_and_the_option(tmp_path, content, message, remedy):
    with pytest.raises(ValueError, match=rf"edges\.csv.*{message}"):
        read(tmp_path, content)
    if remedy:
        assert_clean(read(tmp_path, content, **remedy))


def test_negative_weights_are_kept_unless_a_rule_is_given(tmp_path):
    signed = CLEAN.replace("m2,3", "m2,-3")
    assert read(tmp_path, signed).adjacency.min() == -3
    assert_clean(read(tmp_path, signed, negative="absolute"))
    with pytest.raises(ValueError, match=r"row 4.*negative.*--negative"):
        read(tmp_path, signed, negative="error")


def test_a_surplus_field_is_not_dropped(tmp_path):
    with pytest.raises(ValueError, match=r"row 2.*more cells"):
        read(tmp_path, CLEAN.replace("1.5", "1,5"))


def test_an_ambiguous_thousand_needs_the_decimal_mark(tmp_path):
    content = 'from,to,year,count\na,b,1,"1,234"\nb,a,1,5\n'
    with pytest.raises(ValueError, match=r"row 2.*--decimal"):
        read(tmp_path, content)
    assert [read(tmp_path, content, decimal=mark).adjacency[0, 0, 1] for mark in ".,"] == [
        1234,
        1.234,
    ]


def test_options(tmp_path):
    assert (
        read(tmp_path, CLEAN.replace("Zürich", "Москва").encode("cp1251"), encoding="cp1251").nodes[
            3
        ]
        == "Москва"
    )
    assert (
        read(tmp_path, CLEAN.replace("m2,3", "m2,n/a"), missing="zero").adjacency[0].sum() == 0.25
    )
    assert_array_equal(read(tmp_path, CLEAN, weight=False, directed=True).adjacency, EXPECTED > 0)
    assert_array_equal(read(tmp_path, CLEAN, directed=False).adjacency, EXPECTED + EXPECTED.mT)
    both = read(
        tmp_path, "from,to,year,month\na,b,2020,10\na,b,2020,9\n", network=["year", "month"]
    )
    assert both.names == ["2020-9", "2020-10"]
    listed = read(tmp_path, CLEAN, nodes=["x", "Zürich", "NA", "7", "007"])
    assert_array_equal(listed.adjacency[:, :0:-1, :0:-1], EXPECTED)
    with pytest.raises(ValueError, match="not in the list given: 'Zürich'"):
        read(tmp_path, CLEAN, nodes=["NA", "7", "007"])


@pytest.mark.parametrize(
    "dates",
    [
        ["Dec 2019", "Feb 2020", "Apr 2020"],
        ["31/12/2019", "01/02/2020", "15/02/2020"],
        ["12/31/2019", "1/2/2020", "2/1/2020"],
        ["-1", "0.25", "0.5"],
    ],
)
def test_networks_come_in_time_order(tmp_path, dates):
    rows = "".join(f"a,b,{date}\n" for date in dates[::-1])
    assert read(tmp_path, "from,to,date\n" + rows).names == dates


def test_unclear_dates_and_lookalike_ids_are_pointed_out(tmp_path):
    networks = read(tmp_path, "from,to,date\nAl,b,02/01/2020\nAL,b,01/02/2020\n")
    assert (networks.names, networks.nodes) == (["02/01/2020", "01/02/2020"], ["AL", "Al", "b"])
    assert all(text in " ".join(networks.notes) for text in ("month first", "'AL' and 'Al'"))


def test_changes_are_reported(tmp_path):
    with pytest.warns(InputWarning) as caught:
        networks = read(tmp_path, "from,to,year\na,b,1\na,b,1\nc,b,2\n")
    said = " ".join(str(each.message) for each in caught)
    assert all(
        word in said and word in " ".join(networks.notes)
        for word in ("summed", "isolated", "mirrored")
    )
    assert networks.adjacency[0, 1, 0] == 2


def test_a_wrong_column_is_refused_before_allocating():
    frame = pd.DataFrame(
        {"source": range(300_000), "target": 0, "network": np.arange(300_000) % 50}
    )
    with pytest.raises(MemoryLimitError, match=r"50 network\(s\) on 300,000 nodes.*--source"):
        read_networks(frame, sparse=False)
    assert read_networks(frame, directed=True).adjacency.sparse(0).nnz == 6000


def test_migration_rows(data):
    networks = read_networks(data / "migration" / "namibia_rows.csv")
    assert networks.adjacency.shape == (48, 181, 181)
    assert networks.adjacency.sum() == 98_109
    assert "NA" in networks.nodes


def test_an_empty_source_column_is_named_as_the_cause(tmp_path):
    with pytest.raises(ValueError, match=r"row 1: the source column 'from' is empty.*--source"):
        read(tmp_path, "network,from,to,weight\na,,x,1\na,,y,2\nb,,x,1\nb,,z,2\n")
