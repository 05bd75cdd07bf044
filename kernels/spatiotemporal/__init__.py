"""The densities and draws of the spatiotemporal model."""
