"""A life cycle, its arithmetic and its future: what a model and the analyses of it share."""
