"""Draw docs/images/result.png, from a fit of the point-count study."""

import tempfile
from pathlib import Path

from matplotlib.figure import Figure

import mcmc_engine

ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    figure = Figure((9.5, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(5, 2))
    with tempfile.TemporaryDirectory() as folder:
        config = ROOT / "configs" / "nmixture" / "point_counts" / "config.yaml"
        trace = mcmc_engine.run(config, Path(folder, "warbler.h5"), threads=1, quiet=True)
        trace.plot.series(ax=left).set(xlabel="", ylabel="Birds at 48 points (simulated survey)")
        trace.plot.effect("detection", "wind", right)
        trend = trace.derive("total_abundance", trend=True).iloc[0]
    words = f"Trend {trend['q50']:.1f}% a year (95% interval {trend['q2.5']:.1f}% to {trend['q97.5']:.1f}%)"
    left.text(0.02, 0.06, words.replace("-", "−"), transform=left.transAxes)
    figure.savefig(ROOT / "docs" / "images" / "result.png", dpi=130)


if __name__ == "__main__":
    main()
