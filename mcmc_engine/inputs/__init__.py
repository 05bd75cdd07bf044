"""From a config and its tables to checked arrays."""
