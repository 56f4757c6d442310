"""From options and input to the record of a fit. `steps` is the place to start."""
