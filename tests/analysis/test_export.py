import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray
from support import EXAMPLES, ROOT

from mcmc_engine import InputError
from mcmc_engine.analysis import exporting
from mcmc_engine.analysis.outputs import as_text
from mcmc_engine.cli import execute
from mcmc_engine.trace import posterior_of


def test_a_tidy_table_holds_every_draw_under_its_labels(monitored, tmp_path):
    path = monitored.export(tmp_path / "draws.csv", ["abundance", "detection_sd"])
    table = pd.read_csv(path, dtype={"site": str, "period": str})
    assert list(table) == ["chain", "draw", "variable", "site", "period", "detection_random_term", "value"]
    for label, written in {"007": "007", "=1+1": "'=1+1"}.items():
        rows = table[(table["site"] == written) & (table["period"] == "2012")]
        found = rows.pivot(index="chain", columns="draw", values="value")
        np.testing.assert_array_equal(found, monitored["abundance"].sel(site=label, period="2012"))
    np.testing.assert_allclose(
        table.query("variable == 'detection_sd'")["value"], monitored["detection_sd"].values.ravel()
    )


def test_only_what_a_spreadsheet_would_run_is_quoted():
    assert [as_text(cell) for cell in ("=A1", "+A1", "-1+A1", "@x", "\t=1")] == [
        "'=A1",
        "'+A1",
        "'-1+A1",
        "'@x",
        "'\t=1",
    ]
    assert [as_text(cell) for cell in ("-1.5", "+2", "a=b", -3)] == ["-1.5", "+2", "a=b", -3]


def test_the_summary_is_exported(birds, tmp_path):
    assert execute(["export", str(birds.path), "--summary", "-o", str(tmp_path / "s.csv")]) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "s.csv")[birds.summary().columns], birds.summary())


def test_xarray_opens_the_netcdf_export(monitored, tmp_path):
    with xarray.open_dataset(
        monitored.export(tmp_path / "x.nc"), group="posterior", engine="h5netcdf"
    ) as posterior:
        xarray.testing.assert_equal(posterior["abundance"], monitored["abundance"])


@pytest.mark.filterwarnings("ignore")
def test_arviz_opens_the_run_file_and_the_export(birds, tmp_path):
    arviz = pytest.importorskip("arviz")
    copy = shutil.copy(birds.path, tmp_path)
    for data in (
        arviz.from_netcdf(copy),
        arviz.from_netcdf(birds.export(tmp_path / "x.nc")),
        birds.to_arviz(),
    ):
        summary = arviz.summary(data, "detection_coef", round_to="none")
        np.testing.assert_allclose(
            summary[["mean", "ess_bulk"]], birds.summary("detection_coef")[["mean", "ess_bulk"]]
        )
        assert list(summary.index) == ["detection_coef[Intercept]", "detection_coef[wind]"]
        assert data.observed_data["count"].size == posterior_of(birds).model.parts[0].counts.size


@pytest.mark.parametrize("library", ["ncdf4", "hdf5r"])
def test_the_manual_s_r_code_reads_the_run_file(birds, library):
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", f"library({library})"], capture_output=True).returncode
    ):
        pytest.skip(f"R with {library} is not installed")
    blocks = re.findall(
        r"```r\n(.*?)```", (ROOT / "docs" / "analysis.md").read_text(encoding="utf-8"), re.DOTALL
    )
    code = next(block for block in blocks if f"library({library})" in block) + 'cat("", draws["wind", 7, 2])'
    result = subprocess.run(
        ["Rscript", "-"], input=code, cwd=birds.path.parent, capture_output=True, text=True
    )
    assert float(result.stdout.split()[-1]) == pytest.approx(
        birds["detection_coef"].values[1, 6, 1], rel=1e-5
    )


def test_nothing_is_overwritten_unasked(birds, tmp_path):
    path = tmp_path / "draws.csv"
    path.write_text("mine")
    with pytest.raises(InputError, match="this file exists"):
        birds.export(path)
    with pytest.raises(InputError, match="no variable"):
        birds.export(path, "nothing", overwrite=True)
    assert path.read_text() == "mine"
    assert birds.export(path, overwrite=True).read_text().startswith("chain,draw,variable")
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(InputError, match="made from this file"):
        birds.report(birds.path, overwrite=True)
    with pytest.raises(InputError, match=r"\.nc for netCDF"):
        birds.export(tmp_path / "draws.xlsx")


def test_an_array_thins_all_variables_to_the_draws_of_a_field(fit, tmp_path, monkeypatch):
    settings = {"sampling__chains": 2, "sampling__warmup": 20, "sampling__draws": 23}
    monkeypatch.setattr(exporting, "_NUMBERS_AT_ONCE", 1)
    trace = fit(EXAMPLES / "spatiotemporal/config.yaml", options__map_stride=5, **settings)
    field = next(name for name in trace if posterior_of(trace).variable(name).group == "fields")
    expected = [trace["abundance_coef"].values[:, ::5], trace[field].values.reshape(2, 5, -1)]
    found = np.load(trace.export(tmp_path / "draws.npy", ["abundance_coef", field]))
    np.testing.assert_array_equal(found, np.concatenate(expected, axis=2))
