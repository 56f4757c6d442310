"""`fit`, the recursion and the public steps."""
