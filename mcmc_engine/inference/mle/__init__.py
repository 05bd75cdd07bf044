"""Maximum likelihood, for any model whose states can be summed out."""
