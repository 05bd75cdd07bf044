"""What the models of marked animals share, and the likelihoods of their first captures."""
