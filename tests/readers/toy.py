"""The toy population in the layouts that real tools write.

Three networks on A to E, with weight 100 r + 10 i + j for i < j. Each writer fills a folder and
returns the input to pass.
"""

import zipfile
from itertools import combinations

import networkx as nx
import nibabel
import numpy as np
import pandas as pd
import rdata
import xarray
from scipy import io

NODES = list("ABCDE")
PAIRS = list(combinations(range(5), 2))
TOY = np.zeros((3, 5, 5))
for r, (i, j) in ((r, pair) for r in range(3) for pair in PAIRS):
    TOY[r, i, j] = TOY[r, j, i] = 100 * (r + 1) + 10 * (i + 1) + j + 1
LONG = pd.DataFrame(
    [(f"s{r + 1}", NODES[i], NODES[j], int(TOY[r, i, j])) for r in range(3) for i, j in PAIRS],
    columns=["subject", "source", "target", "weight"],
)
MIDNIGHT = 1_600_041_600


def labelled(w):
    return pd.DataFrame(w, NODES, NODES)


def graph(w, key="weight", **more):
    found = nx.Graph()
    found.add_edges_from((NODES[i], NODES[j], {key: int(w[i, j]), **more}) for i, j in PAIRS)
    return found


def edges(w):
    return nx.to_pandas_edgelist(graph(w))


def each(pattern, write):
    """A file for each network."""

    def writer(folder):
        for r, w in enumerate(TOY, 1):
            path = folder / pattern.replace("#", str(r))
            path.parent.mkdir(parents=True, exist_ok=True)
            write(path, w)
        return folder

    return writer


def one(name, write):
    return lambda folder: (write(folder / name), folder / name)[1]


def text(name, rows):
    return one(name, lambda p: p.write_text("".join(" ".join(map(str, x)) + "\n" for x in rows)))


def table(frame):
    return one("table.csv", lambda path: frame.to_csv(path, index=False))


def together(*writers):
    return lambda folder: [write(folder) for write in writers][0]  # noqa: RUF015


def zipped(writer):
    def write(folder):
        (folder / "plain").mkdir()
        writer(folder / "plain")
        with zipfile.ZipFile(folder / "all.zip", "w") as archive:
            for path in (folder / "plain").rglob("*.*"):
                archive.write(path, path.relative_to(folder))
        return folder / "all.zip"

    return write


def cells(texts):
    return np.array(texts, object)


def sheets(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"id": NODES, "town": list("vwxyz")}).to_excel(
            book, sheet_name="key", index=False
        )
        for year, w in enumerate(TOY, 2001):
            labelled(w).to_excel(book, sheet_name=str(year))


def connectogram(path, w):
    rows = [["data", "data", *w.sum(axis=0)], ["data", "data", *NODES]]
    rows += [[row.sum(), node, *row] for node, row in zip(NODES, w, strict=True)]
    path.write_text("".join("\t".join(map(str, row)) + "\t\n" for row in rows))


def conn(path, Z):
    wide = np.concatenate([Z, 0 * Z[:, :2] + 0.01], axis=1)
    wide[range(5), range(5)] = np.nan
    io.savemat(path, {"Z": wide, "names": cells(NODES), "names2": cells([*NODES, "F", "G"])})


def cifti(path, w):
    parts = [nibabel.cifti2.BrainModelAxis.from_surface([k], 5, "CortexLeft") for k in range(5)]
    parcels = nibabel.cifti2.ParcelsAxis.from_brain_models(list(zip(NODES, parts, strict=True)))
    nibabel.Cifti2Image(w, header=(parcels, parcels)).to_filename(path)


def as_xarray(order=("subject", "from", "to")):
    coords = {"subject": ["s1", "s2", "s3"], "from": NODES, "to": NODES}
    return xarray.DataArray(TOY, coords, list(coords)).transpose(*order)


def with_diagonal(value):
    return np.where(np.eye(5), value, TOY)


NUMBERED = [(r + 1, i + 1, j + 1, int(TOY[r, i, j])) for r in range(3) for i, j in PAIRS]
LOWER, UPPER = np.tril_indices(5, -1), np.triu_indices(5, 1)
NODE_TABLE = pd.DataFrame({"Id": NODES, "Label": [f"Town {x}" for x in NODES]})

# Each gives the toy with no option.
PLAIN = {
    "gephi": together(
        each(
            "s#-edges.csv", lambda p, w: edges(w).rename(columns=str.title).to_csv(p, index=False)
        ),
        each("s#-nodes.csv", lambda p, w: NODE_TABLE.to_csv(p, index=False)),
    ),
    "a list of regions beside matrices": together(
        each("s#.txt", np.savetxt), text("regions.txt", enumerate(NODES)), text("README", ["hi"])
    ),
    "p-values": table(
        LONG.rename(columns={"weight": "r"}).assign(p_value=0.001, edge_id=range(30))
    ),
    "two attributes": each("g#.edgelist", lambda p, w: nx.write_edgelist(graph(w, length=1.5), p)),
    "dsi studio text": each("s#.connectogram.txt", connectogram),
    "dsi studio mat": each(
        "s#.mat",
        lambda p, w: io.savemat(
            p, {"connectivity": w, "name": np.frombuffer(b"A\nB\nC\nD\nE\n", "u1")}, format="4"
        ),
    ),
    "muxviz": text(
        "layers.edges", [*((i, r, j, r, w) for r, i, j, w in NUMBERED), (1, 1, 2, 2, 1000)]
    ),
    "named layers": table(
        pd.concat([LONG.assign(far=LONG.subject), LONG[:2].assign(far="s3")]).rename(
            columns={"subject": "source_layer", "far": "target_layer"}
        )
    ),
    "hashtags": each(
        "day#.csv", lambda p, w: edges(w).replace("A", "#A").to_csv(p, index=False, header=False)
    ),
    "fsl": together(
        each("sub-#/fdt_network_matrix", np.savetxt),
        each("sub-#/waytotal", lambda p, w: p.write_text("1\n2\n3\n4\n5\n")),
    ),
    "bids": together(
        each("sub-#/func/sub-#_relmat.tsv", lambda p, w: labelled(w).to_csv(p, sep="\t")),
        each("sub-#/func/sub-#_timeseries.tsv", lambda p, w: np.savetxt(p, w[:2])),
        each("sub-#/func/sub-#_relmat.json", lambda p, w: p.write_text("{}")),
        text("participants.tsv", [["participant_id", "age"], ["sub-1", 30]]),
    ),
    "nan diagonal": one("z.npy", lambda p: np.save(p, with_diagonal(np.nan))),
    "inf diagonal": each("s#.csv", lambda p, w: np.savetxt(p, np.where(np.eye(5), np.inf, w))),
    "conn": one("resultsROI.mat", lambda p: conn(p, np.moveaxis(TOY, 0, -1))),
    "conn subjects": each("resultsROI_Subject00#.mat", conn),
    "names in a mat file": one(
        "all.mat", lambda p: io.savemat(p, {"W": TOY, "roi_names": cells(NODES)})
    ),
    "sheets": one("book.xlsx", sheets),
    "wide": table(
        LONG.pivot(index=["source", "target"], columns="subject", values="weight").reset_index()
    ),
    "whole matrices in rows": text("netmats.txt", TOY.reshape(3, -1)),
    "nilearn's rows": one("lower.npy", lambda p: np.save(p, TOY[:, *np.tril_indices(5)])),
    "rows titled by pair": table(
        LONG.assign(pair=LONG.source + "-" + LONG.target)
        .pivot(index="subject", columns="pair", values="weight")
        .reset_index()
    ),
    "zipped table": zipped(table(LONG)),
    "zipped folder": zipped(each("s#.csv", lambda p, w: labelled(w).to_csv(p))),
    "pajek": each("g#.net", lambda p, w: nx.write_pajek(graph(w), p)),
    "gexf": each("g#.gexf", lambda p, w: nx.write_gexf(graph(w), p)),
    "gml": each("g#.gml", lambda p, w: nx.write_gml(graph(w), p)),
    "cifti": each("s#.pconn.nii", cifti),
    "rda": one("stack.rda", lambda p: rdata.write_rda(p, {"W": np.moveaxis(TOY, 0, -1)})),
    "rds list": one("list.rds", lambda p: rdata.write_rds(p, dict(zip("xyz", TOY, strict=True)))),
}

# Each is refused at first. The number says which of the message's readings gives the toy.
UNCLEAR = {
    "graph attribute": (
        each("g#.graphml", lambda p, w: nx.write_graphml(graph(w, "number_of_fibers"), p)),
        0,
    ),
    "no header": (text("x_multiplex.edges", NUMBERED), 0),
    "several measures": (
        each("sub-#.mat", lambda p, w: io.savemat(p, {"count": w, "meanlength": w / 7})),
        0,
    ),
    "biobank": (each("s#.txt", lambda p, w: np.savetxt(p, w[LOWER][None])), 1),
    "squareform": (one("rows.npy", lambda p: np.save(p, TOY[:, *UPPER])), 0),
    "units": (table(pd.concat([LONG.assign(unit="t"), LONG.assign(unit="usd", weight=7)])), 0),
    "r and n": (table(LONG.rename(columns={"weight": "r"}).assign(n=120)), 0),
    "columns with any names": (
        table(
            LONG.replace({"s1": "rest", "s2": "task", "s3": "zazen"})
            .pivot(index=["source", "target"], columns="subject", values="weight")
            .reset_index()
        ),
        0,
    ),
}
