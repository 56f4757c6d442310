"""Tables of subjects and of nodes: one join, the kinds of column, and association."""
