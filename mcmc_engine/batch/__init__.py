"""Many fits at once: several configs, one for each species, or simulated replicates."""
