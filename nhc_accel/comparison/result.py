"""The result of `compare`."""

from dataclasses import dataclass

import pandas as pd

from nhc_accel._version import __version__
from nhc_accel.readers.networks import node_count
from nhc_accel.result.wording import counted, link_word, share_and_chance
from nhc_accel.support.display import notebook_html
from nhc_accel.support.text import printable
from nhc_accel.tables.association import LEVEL

_SHOWN = 3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
    """What a known column says of the networks. Printing it gives the findings as sentences.

    Attributes:
        p_value: of the whole network: do the networks differ with the column at all?
        share, share_by_chance: the column's share of the variation that the adjusted columns
            leave, and the mean share of the permutations.
        edges: a row for each pair of nodes that varies, the strongest first. `difference` is in the
            units of the input; `statistic` is t or F; `p_adjusted` is family-wise; `q_value` is the
            false discovery rate; and `subnetwork` is the pair's own, or -1.
        subnetworks: a row for each connected set of pairs above the `threshold`, the largest first:
            its `size`, its family-wise `p_adjusted`, and its `pairs`. That p-value is of the set as
            a whole, and of no single pair in it.
        column, levels: what was tested, and the number of networks at each level of a category.
        statistic, freedom: "t" or "F", and the degrees of freedom of the column and the residuals.
        nodes, columns, kind: as on the networks; `columns` are nodes too, of bipartite ones.
        is_relative: whether each network was scaled to the same norm first.
        cautions: reasons to doubt the p-values. They are printed with the result.
        notes: what was ignored or filled in on the way.
    """

    p_value: float
    share: float
    share_by_chance: float
    edges: pd.DataFrame
    subnetworks: pd.DataFrame
    column: str
    levels: dict[str, int] | None
    statistic: str
    freedom: tuple[int, int]
    threshold: float
    permutations: int
    n_networks: int
    nodes: list[str]
    columns: list[str] | None
    kind: str
    adjusted: list[str]
    is_relative: bool
    how_prepared: str
    how_shuffled: str
    random_state: int
    cautions: list[str]
    notes: list[str]

    @property
    def contrast(self) -> str:
        """What a `difference` is, in words."""
        if self.levels is None:
            return f"the change for each unit of {self.column}"
        if len(self.levels) > 2:
            return "the highest group's mean minus the lowest's"
        first, second = self.levels
        return f"{second} minus {first}"

    @property
    def directions(self) -> tuple[str, str]:
        """What a positive t says of a pair, and a negative one."""
        how = "relatively " if self.is_relative else ""
        when = f"with more {self.column}" if self.levels is None else f"in {list(self.levels)[1]}"
        return f"{how}stronger {when}", f"{how}weaker {when}"

    @property
    def significant_subnetworks(self) -> pd.DataFrame:
        """The rows of `subnetworks` with a p-value of at most 0.05."""
        return self.subnetworks[self.subnetworks["p_adjusted"] <= LEVEL]

    def findings(self) -> list[str]:
        """A sentence or two for each scale."""
        return [self._on_the_whole(), self._on_pairs(), *self._on_subnetworks()]

    def methods(self) -> str:
        """A paragraph that names every step."""
        adjusted = f", adjusted for {', '.join(self.adjusted)}" if self.adjusted else ""
        return (
            f"We tested {self.column} in {self.n_networks:,} {self.kind} networks on "
            f"{node_count(self.nodes, self.columns)} with nhc_accel {__version__}. "
            f"{self.how_prepared} Each pair of nodes had a linear model{adjusted}. We drew "
            f"{self.permutations:,} permutations by the method of Freedman and Lane (1983), with "
            f"the seed {self.random_state}. {self.how_shuffled}. The whole network was tested by "
            "the column's share of the variation (Anderson 2001). Family-wise p-values of pairs "
            f"are from the largest {self._statistic_text}, and false discovery rates follow "
            "Benjamini and Hochberg (1995), with the permutations' count of false findings where "
            f"that was higher. Connected pairs with {self._statistic_text} above "
            f"{self.threshold:.3g} were tested by their number (the network-based statistic of "
            "Zalesky, Fornito and Bullmore 2010)."
        )

    @property
    def _statistic_text(self) -> str:
        return "|t|" if self.statistic == "t" else "F"

    def _on_the_whole(self) -> str:
        share, by_chance = share_and_chance(self.share, self.share_by_chance)
        verb = "differ" if self.p_value <= LEVEL else "do not clearly differ"
        return (
            f"As wholes, the networks {verb} with {self.column} (p = {self.p_value:.2g}): it has "
            f"{share} of their variation, where chance gives {by_chance}."
        )

    def _on_pairs(self) -> str:
        edges = self.edges
        family_wise = int((edges["p_adjusted"] <= LEVEL).sum())
        discovered = int((edges["q_value"] <= LEVEL).sum())
        if not (family_wise or discovered):
            return f"None of the {len(edges):,} pairs of nodes differs on its own."
        strongest = "; ".join(
            f"{row.source}{link_word(self.kind)}{row.target} ({row.difference:+.3g})"
            for row in edges[: min(_SHOWN, max(family_wise, discovered))].itertuples()
        )
        differ = "differs" if family_wise == 1 else "differ"
        return (
            f"Of {len(edges):,} pairs of nodes, {family_wise:,} {differ} at a family-wise 5%, and "
            f"{discovered:,} at a false discovery rate of 5%. The strongest, as {self.contrast}: "
            f"{strongest}."
        )

    def _on_subnetworks(self) -> list[str]:
        above = f"{self._statistic_text} > {self.threshold:.3g}"
        significant = self.significant_subnetworks
        if not len(significant):
            return [f"No subnetwork of pairs with {above} is larger than chance gives."]
        sentences = []
        for number, row in significant[:_SHOWN].iterrows():
            nodes = {node for pair in row["pairs"] for node in pair}
            sentence = (
                f"A subnetwork of {counted(row['size'], 'pair')} with {above}, among "
                f"{counted(len(nodes), 'node')}, differs (p = {row['p_adjusted']:.2g})"
            )
            if self.statistic == "t":
                signs = self.edges["statistic"][self.edges["subnetwork"] == number]
                higher, lower = self.directions
                sentence += f": {(signs > 0).sum():,} {higher}, and {(signs < 0).sum():,} {lower}"
            sentences.append(f"{sentence}.")
        if len(significant) > _SHOWN:
            sentences.append(f"So do {len(significant) - _SHOWN} more; see .subnetworks.")
        return sentences

    def title(self) -> str:
        """What was compared."""
        groups = "a quantity"
        if self.levels is not None:
            groups = ", ".join(f"{level}: {size:,}" for level, size in self.levels.items())
        adjusted = f", adjusted for {', '.join(self.adjusted)}" if self.adjusted else ""
        return (
            f"{counted(self.n_networks, 'network')} on {node_count(self.nodes, self.columns)}, by "
            f"{self.column} ({groups}){adjusted}"
        )

    def __repr__(self) -> str:
        lines = [self.title(), *self.findings(), self.how_prepared, *self.cautions]
        return "\n".join(map(printable, lines))

    def _repr_html_(self) -> str:
        return notebook_html(self)
