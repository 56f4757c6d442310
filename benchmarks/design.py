"""What each part, constant and measure of the default rule is worth.

`parts` switches off one part at a time, and counts the fits that change. `constants` changes one
constant at a time on the real populations. `studies` chooses the most important ones again without
each study in turn, and scores the choice on that study, which shows how much tuning flatters the
rule.
"""

import argparse
import sys
import warnings
from contextlib import ExitStack
from itertools import product
from unittest.mock import patch

import numpy as np

import nhc_accel
from benchmarks.common import DATA, header, row
from benchmarks.default import score
from benchmarks.populations import (
    DRIFTS,
    KINDS,
    STUDIES,
    TAILS,
    counts,
    draws,
    heavy_tailed,
    one_population,
    real_sets,
)
from nhc_accel import simulation
from nhc_accel.rules import gap, survey
from nhc_accel.rules.gap import growth, search, tidying, views
from nhc_accel.rules.survey import aside, cuts, faint, model
from nhc_accel.simulation.varying import VARIATIONS
from tests.rules.populations import CASES

TITLES = "rule", "`labels`", "best of `levels`", "one-group sets kept whole"
MEASURES = ("silhouette", "evenness", "share parted", "jump")
OTHER_VALUES = {
    "RESIDUAL_POWER": (0, 1),
    "FINEST_SHARE": (0.5, 0.9),
    "NOISE_FLOOR": (1.1, np.inf),
    "LEAST_EFFECT": (0.04, 0.12),
    "CHANCE_EFFECT": (0, 8),
    "MARGIN_PER_NETWORK": (0, 1),
    "MOST_MARGIN": (10, 50),
    "CLEAR_GAP": (1.25, 2),
    "MOST_AGREEMENT": (0.7, 0.95),
    "SHRINKAGE": (0.1, 0.5),
}
_ALL_VIEWS = views.views_of


def without_view(test):
    def views_of(*arguments, **options):
        found = _ALL_VIEWS(*arguments, **options)
        return found._replace(others=[view for view in found.others if view.test != test])

    return model, "views_of", views_of


PARTS = {
    "the view of distances": without_view("gap in distances"),
    "the view of contrasts": without_view("gap in contrasts"),
    "Ward's cuts as candidates": (search, "ward_candidates", lambda *_: ()),
    "polishing candidates": (search, "k_means", lambda _, labels: labels),
    "breaking up loose clusters": (search, "without_loose_clusters", lambda labels, _: labels),
    "chance overlaps, in the tests": (search, "is_chance_overlap", lambda *_: False),
    "chance overlaps, in the cuts": (survey, "is_chance_overlap", lambda *_: False),
    "spikes under the model": (search.ModelTest, "split", lambda _: None),
    "a split kept for one below": (growth.Growth, "_has_gap_below", lambda *_: False),
    "moving networks back": (tidying, "move_back", lambda *_: None),
    "choosing a tested level": (gap, "best_levels", lambda paths, *_: ([paths], 0)),
    "the noise floor": (cuts.ScoredCuts, "above_noise", lambda _: None),
    "the margin": (faint, "MOST_MARGIN", 0),
    "artefacts": (faint, "artefacts_among", lambda *x: np.zeros(x[-1].max() + 1, bool)),
    "the components of the cores": (faint, "components_of_cores", lambda of_edges, *_: of_edges),
    "many small groups": (cuts.ScoredCuts, "has_many_small_groups", lambda _: False),
    "rare groups": (cuts, "RARE_SEPARATION", np.inf),
    "setting garbled networks aside": (
        aside,
        "_like_no_other",
        lambda x: np.zeros(x.size, bool),
    ),
    "the paper's model": (search.Search, "fits_the_model", lambda *_: False),
}


def simulated():
    """Networks and their labels: the paper's designs, varying individuals, and single groups."""
    for seed in range(6):
        for design, regime, size in product(simulation.DESIGNS, simulation.REGIMES, (5, 10)):
            truth = simulation.simulate(design, regime=regime, cluster_size=size, random_state=seed)
            yield truth.adjacency, [truth.labels]
        truth = simulation.simulate(n=40, cluster_size=65, random_state=seed)
        yield truth.adjacency, [truth.labels]
        for sizes in ((100, 100, 6), (200, 6)):
            W, labels = counts(8 * 200, 20, seed=seed)
            some = np.concatenate([np.flatnonzero(labels == k)[:x] for k, x in enumerate(sizes)])
            yield W[some], [labels[some]]
        for kind in TAILS:
            yield heavy_tailed(kind, 300, seed), [np.zeros(300)]
        for variation in VARIATIONS:
            truth = simulation.individuals(variation, random_state=seed)
            yield truth.adjacency, [truth.labels]
        for kind, m in product(KINDS + DRIFTS, (10, 60)):
            yield one_population(kind, m, seed), [np.zeros(m)]
        for apart in (0.03, 0.05, 0.08):
            W, labels = counts(96, 60, apart, seed)
            yield W, [labels]
    # The tests' own cases, each of which was made for one part.
    for make, seed in CASES.values():
        yield (W := make(seed)[0]), [nhc_accel.fit(W).labels]


def parts():
    names = real_sets(one_group=False) + real_sets(one_group=True)
    cases = {"real": [x for name in names for x in draws(name)], "simulated": list(simulated())}

    def labels():
        return {kind: [nhc_accel.fit(W).labels for W, _ in cases[kind]] for kind in cases}

    header("without", *(f"{kind}: changed of {len(x)}, change in ARI" for kind, x in cases.items()))
    usual = labels()
    for name, switch in PARTS.items():
        with patch.object(*switch):
            found = labels()
        cells = []
        for kind, of_kind in cases.items():
            pairs = zip(of_kind, usual[kind], found[kind], strict=True)
            changed = [(truths, a, b) for (_, truths), a, b in pairs if not np.array_equal(a, b)]
            gain = sum(score(truths, b) - score(truths, a) for truths, a, b in changed)
            cells.append(f"{len(changed)}, {gain / len(of_kind):+.4f}")
        row(name, *cells)


def scores(without=None, **constants):
    """Each set's ARI of `labels` and of the best level; for one group, whether it stays whole."""
    original = cuts.ScoredCuts.__init__

    def lacking(self, *arguments):
        original(self, *arguments)
        # Evenness has a use outside the score too, so it is put back once the score is cached.
        all_measures = self.measures
        self.measures = {name: x for name, x in all_measures.items() if name != without}
        _ = self.scores
        self.measures = all_measures

    def of_draw(W, truths, one_group):
        result = nhc_accel.fit(W)
        if one_group:
            return [result.n_clusters == 1] * 2
        return score(truths, result.labels), max(score(truths, x) for x in result.levels)

    with ExitStack() as stack:
        stack.enter_context(patch.object(cuts.ScoredCuts, "__init__", lacking))
        modules = [x for name, x in sys.modules.items() if name.startswith("nhc_accel.")]
        for module, (name, value) in product(modules, constants.items()):
            if hasattr(module, name):
                stack.enter_context(patch.object(module, name, value))
        return {
            name: np.mean([of_draw(*x, one_group) for x in draws(name)], axis=0)
            for one_group in (False, True)
            for name in real_sets(one_group=one_group)
        }


def summary_row(title, found):
    labelled, single = (np.mean([found[x] for x in real_sets(one_group=k)], axis=0) for k in (0, 1))
    row(title, *(f"{value:.3f}" for value in (*labelled, single[0])))


def constants():
    header(*TITLES)
    summary_row("as it is", scores())
    for measure in MEASURES:
        summary_row(f"without {measure}", scores(measure))
    for name, values in OTHER_VALUES.items():
        for value in values:
            summary_row(f"{name} = {value}", scores(**{name: value}))


def studies():
    header(*TITLES)
    variants = [
        scores(without, RESIDUAL_POWER=power, LEAST_EFFECT=effect)
        for without, power, effect in product((None, *MEASURES), (0, 0.5, 1), (0.04, 0.08, 0.12))
    ]
    study_of, held_out = {name: STUDIES.get(name, name) for name in variants[0]}, {}
    for name, study in study_of.items():
        others = [other for other in study_of if study_of[other] != study]
        held_out[name] = max(variants, key=lambda found: sum(found[x][0] for x in others))[name]
    summary_row(f"the best of {len(variants)} variants on the other studies", held_out)


def main():
    known = {part.__name__: part for part in (parts, constants, studies)}
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("parts", nargs="*", help=f"any of {', '.join(known)}; default: all")
    arguments = options.parse_args()
    if not DATA.is_dir():
        raise SystemExit(f"The data sets are not in {DATA}.")
    nhc_accel.warm_up()
    warnings.simplefilter("ignore")
    for name in arguments.parts or known:
        known[name]()


if __name__ == "__main__":
    main()
