"""The models, each a recipe of parts, and their registry."""
