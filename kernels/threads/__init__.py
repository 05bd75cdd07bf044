"""Spare cores within a chain: a likelihood as a sum over fixed blocks, and the threads that share them.

See docs/developers/threads.md.
"""
