"""What follows from a fitted life cycle: sensitivities, a transient LTRE, and scenarios."""
