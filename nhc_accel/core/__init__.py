"""The input gate, the recursion and its result."""
