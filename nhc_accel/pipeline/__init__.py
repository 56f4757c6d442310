"""From checked options and opened input to a clustering. `steps` is the place to start."""
