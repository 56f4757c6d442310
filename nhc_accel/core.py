"""Where release b9e7b0e kept its classes and functions, so that what users pickled still loads."""

import sys

from nhc_accel.fitting import api, steps
from nhc_accel.intake import networks, transforms
from nhc_accel.result import hierarchy, tree

for _name, _module in {
    "fitting": api,
    "hierarchy": hierarchy,
    "networks": networks,
    "steps": steps,
    "transforms": transforms,
    "tree": tree,
}.items():
    sys.modules[f"{__name__}.{_name}"] = _module
