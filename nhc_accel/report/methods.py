"""A methods paragraph, from the record of what a fit did."""

from nhc_accel.constants import WHITENING_SHRINKAGE
from nhc_accel.design.in_time import CutsInTime
from nhc_accel.readers.networks import LENGTH, node_count
from nhc_accel.result.hierarchy import Hierarchy, Stability
from nhc_accel.result.reading_steps import reading_steps
from nhc_accel.result.wording import counted, was_tested
from nhc_accel.rows.preparation import LOOPS_COUNTED, Correlations
from nhc_accel.rules.survey.component_cuts import CutsInComponents
from nhc_accel.rules.tree import Decider

_CREDIT = (
    'NHC-TST (Chen, Josephs, Kolaczyk and Lin, "Hierarchical Clustering of Networks via '
    'Hierarchical Distance Matrices")'
)
_TRANSFORMS = {
    "quantile": "Pairs above each network's {} quantile were kept as edges.",
    "threshold": "Pairs with a weight above {} were kept as edges.",
    "density": "The heaviest {} of each network's pairs were kept as edges.",
    "rank": "Weights were replaced by their ranks.",
    "window": "Networks were Pearson correlations in windows of {} samples.",
}


def methods(result: Hierarchy, stability: Stability | None) -> str:
    options = result.options
    version = result.versions.get("nhc_accel", "")
    sentences = [
        f"We clustered {len(result.names):,} {result.layout.kind} networks on "
        f"{node_count(result.nodes, result.columns)} with nhc_accel {version}, which builds on "
        f"{_CREDIT}.",
        *(text.format(options[name]) for name, text in _TRANSFORMS.items() if options.get(name)),
        *_reading(result),
        *_comparison(result),
        *_tree(result),
    ]
    if marked := int(result.outliers.sum()):
        sentences.append(f"{counted(marked, 'network')} stood out, and kept a label all the same.")
    if stability is not None:
        sentences.append(f"Stability is the mean Jaccard index over {stability.runs} subsamples.")
    return " ".join([*dict.fromkeys(sentences), f"The seed was {options.get('random_state', 0)}."])


def _reading(result: Hierarchy) -> list[str]:
    measures = result.measures or {}
    sentences = []
    if LENGTH in measures and not result.options.get("window"):
        ends = dict.fromkeys(f"{x:,}" for x in (min(measures[LENGTH]), max(measures[LENGTH])))
        samples = f"{' to '.join(ends)} samples"
        series = result.study_design.series
        if series is not None and series.span > 1:
            samples = f"a window of {samples}, which overlapped the next {series.span - 1}"
        elif series is not None and series.recording_names:
            samples = f"a window of {samples}"
        sentences.append(f"Each network was the Pearson correlations of {samples}.")
    return sentences + reading_steps(result.notes)


def _comparison(result: Hierarchy) -> list[str]:
    options = result.options
    if "own_distances" in options:
        return ["The distances between networks were given."]
    preparer = result.preparer
    sentences = [preparer.preparation.sentence()]
    is_whitened = isinstance(preparer.preparation, Correlations) and options.get("adjust")
    if is_whitened:
        sentences = [
            f"The matrices were taken for {preparer.preparation.name}. As correlations, each was "
            f"shrunk by {WHITENING_SHRINKAGE:g} towards the identity, whitened by its batch's "
            "mean, and replaced by its logarithm."
        ]
    if preparer.preparation.adds_directions:
        sentences.append("The two directions of each pair were added.")
    if result.layout.has_loops:
        sentences.append(LOOPS_COUNTED)
    if preparer.smoother:
        by = "neighbourhood smoothing" if preparer.smoother == "nbs" else f"the {preparer.smoother}"
        sentences.append(f"Link probabilities were estimated by {by}.")
    if adjusted := options.get("adjust"):
        sentences.append(f"We regressed {', '.join(adjusted)} out of every pair's weight.")
    subjects = result.study_design.clustered_subjects
    if subjects is not None:
        sentences.append(f"Each of {subjects.max() + 1:,} subjects entered as its mean network.")
    return [*sentences, "Networks were compared by their Frobenius distances."]


def _tree(result: Hierarchy) -> list[str]:
    options = result.options
    clusters = counted(result.n_clusters, "cluster")
    deciders = sorted({str(node.test) for node in result.tree.values() if was_tested(node)})
    is_of_runs = isinstance(result.clustering.cuts, CutsInTime)
    if is_of_runs:
        how = (
            "The series was divided into runs by least squares on its principal components, and "
            "runs were merged by Ward's method. Change was tested by a CUSUM statistic against "
            "shuffles that keep the autocorrelation, unless the states were plainly distinct."
        )
    elif result.clustering.cuts is not None and result.clustering.cuts.dendrogram is not None:
        how = (
            "The tree is from Ward's method, on each network's difference from the mean divided by "
            "the root of its length. Its cuts were scored by their separation."
        )
    elif result.tree[""].test in (Decider.GAP_IN_COMPONENTS, Decider.WARD) and isinstance(
        result.clustering.cuts, CutsInComponents
    ):
        how = (
            "Clusters were sought by k-means in the leading principal components of all the "
            "networks, and their means were merged by Ward's method."
        )
    else:
        how = f"Groups were split in turn under the {options['rule']!r} rule."
    if result.study_design.series is not None and not is_of_runs:
        how += " These clusters stood out more than any division of the series into runs."
    if not is_of_runs and deciders:
        level = "" if "alpha" in options.get("unused", ()) else f" (level {options['alpha']:.3g})"
        how += f" The tests were: {', '.join(deciders)}{level}."
    sentences = [how]
    if size := options.get("sample_size"):
        sentences.append(f"Large groups were split from samples of {size:,} networks.")
    chosen = "We asked for" if options.get("n_clusters") else "This gave"
    return [*sentences, f"{chosen} {clusters}."]
