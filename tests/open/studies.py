"""Building models from small tables, and asking them for a likelihood."""

import numpy as np
import pytest
from support import model_of

from mcmc_engine.errors import InputError


def values_of(model, **draw):
    return model.parameters.values_from(draw)


def log_likelihood(model, **draw):
    values = values_of(model, **draw)
    kernels = model.kernels(values)
    total = kernels.likelihood(values)
    if "abundance" not in draw:
        assert model.pointwise(values, draw).sum() == pytest.approx(total)
    return total


def refusal(config):
    with pytest.raises(InputError) as caught:
        model_of(config)
    return str(caught.value)


def changed(config, table, row, **cells):
    """The config with some cells of one row replaced."""
    frame = config["data"][table].astype(object)
    for column, cell in cells.items():
        if column not in frame:
            frame[column] = np.full(len(frame), None)
        frame.loc[row, column] = cell
    return config | {"data": config["data"] | {table: frame}}
