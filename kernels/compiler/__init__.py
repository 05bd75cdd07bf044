"""How a Python function becomes a kernel. Nothing else imports Numba's internals.

See docs/developers/compiler.md.
"""
