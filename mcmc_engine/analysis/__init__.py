"""From a run file to a finished analysis. Nothing here knows a model by name: it uses `Model`'s hooks."""
