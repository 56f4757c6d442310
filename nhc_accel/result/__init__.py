"""The tree, and what people do with it."""
