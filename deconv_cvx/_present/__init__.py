"""Present: the entry points and the immutable results."""
