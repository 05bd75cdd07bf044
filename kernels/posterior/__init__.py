"""From a sampler's position to a model's values: transforms, terms, predictors and their chain rule."""
