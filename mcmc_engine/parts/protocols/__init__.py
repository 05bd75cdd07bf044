"""Field protocols that note more than a count. Each is a Stage, in a file of its own.

`fieldwork.py` is where a model starts: it has the options, and joins the stages that they ask for.
"""
