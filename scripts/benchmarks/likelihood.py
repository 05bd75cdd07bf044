"""Maximum likelihood on the protocols' cases, beside unmarked."""

import json
import os
import statistics
import time
from pathlib import Path

from manual import markdown_table, rounded

from benchmarks.measure import SHARED
from benchmarks.peers import PEERS, run_peer
from mcmc_engine.analysis.likelihood_fits import LikelihoodFit
from mcmc_engine.inference.mle.surface import likelihood_model
from mcmc_engine.models.loading import build_model, load_study

UNMARKED_CASES = ("ovenbird", "double_observer", "scrub_jay", "wagtail", "open_removal")
_FITS = 5


def _measure(case: Path) -> tuple[float, float]:
    """The CPU seconds of a fit with its standard errors, once the data are read; and the maximum."""
    seconds = []
    for _ in range(1 + _FITS):  # the first loads the kernels
        model = likelihood_model(build_model(load_study(case / "config.yaml")))
        began = time.process_time()
        fit = LikelihoodFit(model)
        seconds.append(time.process_time() - began)
    return statistics.median(seconds[1:]), fit.log_likelihood


def benchmark_likelihood(names: list[str]) -> None:
    rows = []
    for name in names or UNMARKED_CASES:
        case = SHARED / "cases" / name
        seconds, maximum = _measure(case)
        reference = json.loads((case / "mle.json").read_text())["log_likelihood"]
        row = [f"`{name}`", rounded(seconds), f"{abs(maximum - reference):.4f}", "", "", ""]
        if name in UNMARKED_CASES and (rscript := os.environ.get("UNMARKED_RSCRIPT")):
            printed = run_peer([rscript, PEERS / "unmarked_protocols.R", case], "the R package unmarked")
            theirs, their_maximum = map(float, printed.split()[-2:])
            row[3:] = (
                rounded(theirs),
                f"{abs(their_maximum - reference):.4f}",
                f"**{rounded(theirs / seconds)}**",
            )
        rows.append(row)
    header = ["Case", "`mle`, CPU s", "Gap in log-likelihood", "unmarked, CPU s", "Its gap", "Ratio"]
    print(markdown_table(header, rows))
