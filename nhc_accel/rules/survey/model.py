"""The gap tests of 0/1 networks for the survey, and whether the paper's model holds in the end."""

import numpy as np

from nhc_accel.constants import SMALLEST_GROUP
from nhc_accel.method.clusters import members_of
from nhc_accel.rules.clustering import Clustering
from nhc_accel.rules.gap import tested_clusters
from nhc_accel.rules.gap.search import Search
from nhc_accel.rules.gap.views import Cosines, views_of
from nhc_accel.rules.population import Population


def tree_of_the_tests(population: Population, cosines: Cosines) -> tuple[Clustering, np.ndarray]:
    """The tests' clustering, and a mask of the networks whose cluster fits the paper's model."""
    views = views_of(cosines, population, by_position=False)
    search = Search(views, population, for_survey=True)
    tested = tested_clusters(search, joins_leaves=False)
    fits = [
        len(members) >= SMALLEST_GROUP and search.fits_the_model(members)
        for members in members_of(tested.labels)
    ]
    return tested, np.array(fits)[tested.labels]
