"""Cross-validation: a model is fitted again without some sites, cells, animals or periods, to predict them.

Leaving out one unit lets its site's other periods, or its neighbours, tell its effects. Here they are drawn
afresh, or for a field or a walk given what remains, as they would be where nobody had surveyed.
"""

import numpy as np
import pandas as pd

from mcmc_engine.analysis import comparison
from mcmc_engine.analysis.cross_validation.folds import deal_folds
from mcmc_engine.analysis.cross_validation.scores import score_members
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.errors import Finding, InputError
from mcmc_engine.parts.holdouts import Holdout


def cross_validate(
    traces: dict[str, Posterior], folds: int | None, blocks: str | None, draws: int
) -> comparison.Comparison:
    """blocks is "space", "time", or a column whose labels are the blocks. Without it the folds are random."""
    holdouts = {name: _holdout_of(trace) for name, trace in traces.items()}
    comparison.common_units(traces)
    first = next(iter(holdouts.values()))
    fold_of = deal_folds([trace.model for trace in traces.values()], list(holdouts.values()), folds, blocks)
    scores, warnings = {}, list[str]()
    for name, trace in traces.items():
        scores[name], doubts = score_members(trace.model, holdouts[name], fold_of, draws)
        warnings += [Finding(doubt.code, f"{name}: {doubt}") for doubt in doubts]
    order, ones = sorted(scores, key=lambda name: -scores[name].sum()), np.ones(fold_of.size)
    rows = {
        name: comparison.total("elpd_cv", "se_cv", scores[name], ones)
        | comparison.total("elpd_diff", "se_diff", scores[name] - scores[order[0]], ones)
        for name in order
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("run")
    by_member = pd.concat(
        (
            pd.DataFrame({"run": x, "unit": first.members, "fold": fold_of + 1, "elpd_cv": scores[x]})
            for x in order
        ),
        ignore_index=True,
    )
    how = {None: "at random", "space": "by place"}.get(blocks, f"by {blocks}")
    scope = f"Left out in turn: {fold_of.max() + 1} sets of the {fold_of.size:,} {first.noun}s, chosen {how}."
    return comparison.Comparison(table, by_member, first.noun, comparison.conclusion(table, scope), warnings)


def _holdout_of(trace: Posterior) -> Holdout:
    holdout = trace.model.for_cross_validation()
    if isinstance(holdout, str):
        raise InputError(f"{trace.path}: cross-validation has nothing to leave out. {holdout}")
    return holdout
