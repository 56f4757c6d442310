"""The tuned thresholds of the default rule, in the order in which a fit meets them.

`python -m benchmarks.design` measures what they are worth. `gap` shares those of the tests, and
its trees must not change.
"""

# The kind of network.

STRAY_SHARE = 0.001
"""Entries that do not fit the kind are strays if they are up to this share of the non-zero ones."""
STRAY_COUNT = 10
"""In a small stack, this many may be strays too."""
STRAY_SHARE_OF_FEW = 0.05
"""Even there, strays are at most this share of the non-zero entries."""
ODD_ENTRIES = 0.25
"""A network is of another kind if this share of its entries breaks a rule that the others keep."""
ODD_NETWORKS = 0.01
"""Up to this share of the networks, or up to three, are set aside for being of another kind."""
LEAST_CORRELATION_DENSITY = 0.6
"""Correlations are zero only by rounding, or where a node is missing."""
EIGENVALUE_SLACK = 0.02
"""How far below 0 an eigenvalue of a correlation matrix may lie."""
LEAST_MEAN_DIAGONAL = 0.3
"""A diagonal with this mean, and at most 1 throughout, is of correlations and not of variances."""
LEAST_ROW_SUM = 1.5
"""Small positive weights, such as shares that add up to 1, are positive definite for that reason
alone. The rows of all-positive correlations add up to more."""
LARGEST_USUAL_Z = 1.5
"""The Fisher z of a correlation of 0.9. Larger weights all have a tanh near 1."""
SHRINKAGE = 0.25
"""The share of the identity that is mixed into a correlation matrix before it is inverted."""
LEAST_EIGENVALUE = -0.2
"""Lower eigenvalues of a correlation matrix are raised to this, so that the inverse is bounded."""

SMOOTHED_UP_TO = 4000
"""Smoothing takes a second for each network on this many nodes, and n^3 beyond. There the default
goes without it for sparse networks, and tests them only if their groups are faint."""

# Odd networks.

SMALLEST_GROUP = 4
"""Fewer networks are not tested, and fewer identical ones are copies."""
UNUSUAL_SHARE = 0.15
"""Up to this share of a group is an unusual few. More are a noisy kind of their own."""
UNUSUAL_SPREADS = 5
"""A distance is unusual if it lies this many robust standard deviations above the usual one."""
LEAST_SPREAD = 0.01
"""That standard deviation is taken to be at least this share of the usual distance."""
ENOUGH_FOR_A_SPREAD = 8
"""A smaller cluster is judged by the spread of all the networks."""

# Ward's tree and its cuts.

RESIDUAL_POWER = 0.5
"""The tree is grown on each residual divided by this power of its length. At 0, noisy networks
decide the tree; at 1, networks near the mean are blown up as far as any."""
FINEST_SHARE = 2 / 3
"""The finest cut has this many clusters for each network, so that pairs can be found."""
NOISE_FLOOR = 1.25
"""A merge is more than noise if it is this many times as high as the median one."""
LEAST_EFFECT = 0.08
"""Below this silhouette times gamma, a cut counts only if a test confirms it."""
CHANCE_EFFECT = 4.0
"""Noise alone reaches an effect of nearly this / sqrt(the number of entries in all networks)."""
CLEAR_EVENNESS = 2
"""Many small groups have silhouettes this many standard deviations above 0. Noise reaches 1.4."""
RARE_SEPARATION = 0.5
"""A few networks are a cluster of their own if their squared distance from the rest is this share
of the usual one between clusters."""
MOST_LEVELS = 3
"""How many nested partitions a result offers."""
MOST_AGREEMENT = 0.85
"""The highest adjusted Rand index between two of those levels."""

# Empty space between clusters.

BETWEEN = 1 / 3
"""A network lies between two clusters once it is this share of the way to the other."""
DRIFT_SHARE = 0.11
"""A gap must hold less than this share of the clusters' members. For comparison, 14% lie between
the halves of a random walk, 17% between those of a flat cloud, and 21% for a Gaussian one."""
STANDARD_ERRORS = 1.645
"""It must do so by this many binomial standard errors, which is a one-sided test at 5%."""
STRAGGLERS = 0.025
"""A gap may always hold this share of the members."""

# Faint groups, in the principal components.

LEADING_COMPONENTS = 24
"""How many are taken. The last third of them show how close together those of noise lie."""
MOST_COMPONENTS = 2 * LEADING_COMPONENTS
"""How many are taken instead, where the groups are too many for those."""
LANCZOS_STEPS = 8
"""How many products find them, among more networks than can be decomposed exactly."""
LANCZOS_STEPS_IF_TALL = 5
"""How many do, where there are over four networks for each pair of nodes."""
CLEAR_GAP = 1.5
"""The components above the noise end at the last gap between eigenvalues that is this many times
the noise's own scale of gaps."""
REPRESENTATIVES = 512
"""k-means finds its centres among this many networks, and then polishes them on all."""
PATIENCE = 3
"""The search for the number of groups ends once this many larger numbers have done no better."""
MARGIN_PER_NETWORK = 0.5
"""A test's log p-value must lie below log alpha by this much for each network that the largest
cluster has more than all the others."""
MOST_MARGIN = 25
"""The limit of that margin."""
TAIL_SIZE = 1 / 3
"""A faint cluster may be only a heavy tail if it is tiny, or under this share of the largest."""
TAIL_SHARE = 1 / 3
"""It is one if this share of what its members have in common lies in one pair of nodes and in the
amount of noise."""

# The gap tests.

COMPONENTS = 8
"""How many principal components are tested."""
CUT_COMPONENTS = 2
"""How many of them are cut to propose splits."""
POLISH_COMPONENTS = 3
"""In how many of them a proposed split is polished."""
CONTRASTS = 4
"""How many components are used to find the nodes that differ."""
CONTRAST_BASIS = 5
"""The rank of the node basis that those give, in which the networks are viewed again."""
SURCHARGE = 1.1
"""Real clouds are skewed or flat-topped, so the count of partitions is raised to this power."""
STRENGTH_BELOW = 1.5
"""A split with no gap is kept if one below it has this strength, which a drift never has."""
SILHOUETTE_TIE = 0.02
"""Silhouettes this close say nothing, as among noisy networks they are all near 0."""
RESOLVED_SHARE = 0.9
"""The finest tested level is the answer if this share of the networks end in plain clouds."""
CLEAR_SPREAD = 1 / 6
"""A network moves to a nearer cluster only if its own spreads over less of the way there."""
FEW_SHARED = 10
"""Networks hardly overlap if two of them usually share fewer edges than this."""
LEAST_DIFFERENCE = 3
"""Clusters of such networks must differ by this many edges."""

# The tests under the paper's model, for 0/1 networks.

SPIKES = 4
"""How many eigenvalues are tested."""
MEAN_BASIS = 4
"""How many eigenvectors of the mean network give the features."""
MAX_DENSITY_SHARE = 0.85
"""Any individuals vary in density, so a split is doubtful if density explains this share of it."""
P_TO_DOUBT = 0.02
"""A split is doubtful if its branches are wider than the noise at this p-value."""
P_TO_REFUSE = 1e-4
"""At this p-value, it is ruled out."""
CHANCE_PEAKS_SIZE = 8
"""Groups of up to 8 can look two-peaked by chance, so a doubtful split is never made in them, and
must be clearer in groups that are only a little larger."""
WITHIN_SMALL = 0.25
"""The share of the scatter along a split that may lie within its branches, in a small group. The
halves of a flat cloud have this much."""
WITHIN_LARGE = 0.17
"""That share in a large group, which must stay clear of a random walk's 0.19."""
SMALL_GROUP = 20
"""Up to this size a group is small. Beyond, the share falls toward WITHIN_LARGE as 1 / size."""

# Fits from samples.

EXACT_UP_TO = 3000
"""Beyond this many networks the default works from samples."""
SAMPLE_SIZES = (1000, 500, 250, 125, 64)
"""A sample has the first of these sizes that fits in memory."""
PLACING_ROUNDS = 4
"""How often the clusters' means are taken again while the other networks are placed."""
SEED_BASIS = 4
"""The rank of the node basis that gives the features in which rare groups are sought."""
SEED_COMPONENTS = 3
"""How many principal components of those features have their tails searched."""
SEED_SIZE = 50
"""How many networks of a tail are taken as the seed of a rare group."""
RARE_DISTANCE = 4.0
"""A rare group lies this many of the rest's standard deviations out."""
RARE_FEWEST = 5
"""A rare group has at least this many members."""
RARE_LOOSEST = 2
"""A rare group has at most this many times the rest's scatter."""
MOST_PROFILES = 200_000
"""Among more networks, only about this many set the principal axes of the features."""
VALLEY_WINDOWS = 8
"""At how many places the way out to a rare group is searched for empty space."""
MOST_PLACED_CLUSTERS = 32
"""The default drops a sample's level with more clusters than this. The finest can have hundreds of
tiny ones, and placing every network in those would take longer than the whole fit."""
PROBES = 8
"""How many networks are compared with all the others, to notice groups too small for a sample."""

# What the user knows.

WHITENING_SHRINKAGE = 0.02
"""The identity's share in a correlation matrix before whitening, which bounds its logarithm."""
UNEQUAL_LENGTHS = 2
"""Correlations from this many times as many samples are plainly less noisy."""
TIME_COMPONENTS = 16
"""How many principal components a series is followed in."""
SHORTEST_RUN = 3
"""Fewer networks in a row are unusual ones, and no era."""
CHANGE_LEVEL = 0.05
"""The level of the test of whether a series changes at all."""
MOST_PERSISTENT_NOISE = 0.85
"""The highest correlation from one step to the next that noise is allowed. Slower is a drift."""
ABRUPT = 0.5
"""A series switches abruptly if it covers this share of the squared way in one step."""
CLEAR_GAIN_RATIO = 2
"""States stand out if their weakest split gains this many times what any further one would."""
JUMP = 10
"""A squared step is a jump if it is this many times the usual one."""
RUN_PENALTY = 2
"""Where states recur, one more run must gain this many times what noise does."""
SAME_STATE = 0.5
"""Two eras are one state if their squared distance is under this share of the least between
neighbouring eras."""
RATE_MARGIN = 0.85
"""For a false-alarm rate r, the limit of novelty is passed by this times r of the fitted networks.
They set their own clusters' standards, and so look a little more usual than new ones."""
