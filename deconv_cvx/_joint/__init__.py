"""Several noisy columns: a mixture of normals whose centres have any distribution."""
