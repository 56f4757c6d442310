"""What each constant and measure of the default rule is worth on the real populations.

`constants` changes one at a time. `studies` chooses the most important ones again without each
study in turn, and scores the choice on that study, which shows how much tuning flatters the rule.
"""

import argparse
import warnings
from contextlib import ExitStack
from itertools import product
from unittest.mock import patch

import numpy as np

import nhc_accel
from benchmarks.common import DATA, header, row
from benchmarks.default import score
from benchmarks.populations import STUDIES, draws, real_sets
from nhc_accel.kernels.cpu import inverses, kernel_set
from nhc_accel.kernels.portable import weights
from nhc_accel.stopping import survey
from nhc_accel.stopping.survey import cuts, levels

MEASURES = ("silhouette", "evenness", "share parted", "jump")
OTHER_VALUES = {
    "RESIDUAL_POWER": (0, 1),
    "FINEST_SHARE": (0.5, 0.9),
    "NOISE_FLOOR": (1.1, np.inf),
    "LEAST_EFFECT": (0.04, 0.12),
    "CHANCE_EFFECT": (0, 8),
    "MARGIN_PER_NETWORK": (0, 1),
    "MOST_MARGIN": (10, 50),
    "MOST_AGREEMENT": (0.7, 0.95),
    "SHRINKAGE": (0.1, 0.5),
}
MODULES = (cuts, levels, survey, weights, inverses, kernel_set)


def scores(without=None, **constants):
    """Each set's ARI of `labels` and of the best level; for one group, whether it stays whole."""
    original = cuts.ScoredCuts.__init__

    def lacking(self, *arguments):
        original(self, *arguments)
        self.measures.pop(without, None)

    def of_draw(W, truths, one_group):
        result = nhc_accel.fit(W)
        if one_group:
            return [result.n_clusters == 1] * 2
        return score(truths, result.labels), max(score(truths, x) for x in result.levels)

    with ExitStack() as stack:
        stack.enter_context(patch.object(cuts.ScoredCuts, "__init__", lacking))
        for module, (name, value) in product(MODULES, constants.items()):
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
    summary_row("as it is", scores())
    for measure in MEASURES:
        summary_row(f"without {measure}", scores(measure))
    for name, values in OTHER_VALUES.items():
        for value in values:
            summary_row(f"{name} = {value}", scores(**{name: value}))


def studies():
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
    known = {part.__name__: part for part in (constants, studies)}
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("parts", nargs="*", help=f"any of {', '.join(known)}; default: all")
    arguments = options.parse_args()
    if not DATA.is_dir():
        raise SystemExit(f"The data sets are not in {DATA}.")
    nhc_accel.warm_up()
    warnings.simplefilter("ignore")
    header("rule", "`labels`", "best of `levels`", "one-group sets kept whole")
    for name in arguments.parts or known:
        known[name]()


if __name__ == "__main__":
    main()
