import base64
import os
import re
import shutil
import subprocess
import time
from xml.etree import ElementTree

import pytest
from support import COMMAND, environment

import mcmc_engine
from mcmc_engine.cli import execute
from mcmc_engine.trace import posterior_of

QUIET_BROWSER = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
)


@pytest.fixture(scope="module")
def page(monitored, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    words = [
        "--title",
        "Owls </title><i>& more",
        "--derive",
        "abundance --by region --per area --trend --level 0.9",
    ]
    assert execute(["report", str(monitored.path), "-o", str(path), *words]) == 0
    return path


@pytest.fixture
def browser(tmp_path):
    webdriver = pytest.importorskip("selenium.webdriver")
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not (program and shutil.which("chromedriver")):
        pytest.skip("Chromium and chromedriver are not on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for argument in (*QUIET_BROWSER, f"--user-data-dir={tmp_path}", *["--no-sandbox"] * is_root):
        options.add_argument(argument)
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def test_the_page_in_a_browser(page, browser, monitored):
    browser.get(page.as_uri())
    ask = lambda expression: browser.execute_script(f"return {expression}")  # noqa: E731
    assert browser.title == "Owls </title><i>& more"
    assert ask("[...document.querySelectorAll('section')].map(s => s.id)")[::6] == ["verdict", "methods"]
    assert ask("document.querySelector('#verdict h2').innerText") == monitored.verdict().headline
    widths = ask("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) > 20
    assert min(widths) > 200
    assert ask("document.querySelectorAll('script, b, i').length") == 0
    assert "<b>south</b>" in ask("document.body.innerText")
    assert ask("performance.getEntriesByType('resource').length") == 0
    assert ask("document.documentElement.scrollWidth <= window.innerWidth")
    assert browser.get_log("browser") == []


def test_labels_in_pictures_stay_text(page):
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page.read_text(encoding="utf-8"))
    words = {text for image in images for text in ElementTree.fromstring(base64.b64decode(image)).itertext()}
    assert {"<script>alert(1)</script>", "$\\frac$", "鳥", "=1+1"} <= words


def test_the_page_gives_the_trend_the_derived_table_and_the_methods(page, monitored):
    text, trend = page.read_text(encoding="utf-8"), monitored.derive("total_abundance", trend=True).iloc[0]
    assert f'Trend per year at the 12 sites</dt><dd class="value">{trend["q50"]:+.1f}%' in text.replace(
        "−", "-"
    )
    assert "Abundance per area by region: trend from 2008 to 2013" in text
    assert "90% interval" in text
    methods = text.partition('<section id="methods">')[2]
    facts = (
        "N-mixture",
        "detection_sd ~ half_normal(1)",
        "4 chains of 500 draws",
        "Royle",
        mcmc_engine.__version__,
    )
    assert all(fact in methods for fact in facts)
    assert re.search("No-U-Turn|Hamiltonian|independence", methods)


def test_a_model_that_does_not_fit_is_not_called_trustworthy(clumped, tmp_path):
    text = clumped[0].report(tmp_path / "x.html").read_text(encoding="utf-8")
    assert "Converged, but the model does not fit the data." in text
    assert "can be trusted" not in text


@pytest.mark.parametrize(
    ("counts", "settings"),
    [
        ([0, 0, 0], {}),
        ([3, 5], {"sampling__chains": 1, "sampling__draws": 1}),
        ([3, 5], {"priors__abundance_coef": "fixed(1)", "priors__detection_coef": "fixed(0)"}),
    ],
    ids=["all zeros", "one draw", "all fixed"],
)
def test_degenerate_runs_get_a_page(fit, counts_of, counts, settings):
    trace = fit(counts_of(counts, 0.5), **{"sampling__draws": 60} | settings)
    assert "Total abundance" in trace.report().read_text(encoding="utf-8")


def started(counts_of, folder, sampling):
    counts_of([3, 5, 2, 8, 4], 0.5)["data"]["counts"].to_csv(folder / "counts.csv", index=False)
    (folder / "long.yaml").write_text(f"model: nmixture\ndata: {{counts: counts.csv}}\nsampling: {sampling}")
    return subprocess.Popen(
        [*COMMAND, "run", "long.yaml", "-q", "--threads", "1"], cwd=folder, env=environment()
    )


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_run_that_is_still_going_or_was_killed(counts_of, tmp_path, capsys):
    path, process = (
        tmp_path / "long.h5",
        started(counts_of, tmp_path, "{chains: 1, draws: 100000, thin: 2000}"),
    )
    try:
        wait_for(lambda: path.exists() and posterior_of(mcmc_engine.open_trace(path)).file.draws)
        assert execute(["summary", str(path)]) == execute(["report", str(path)]) == 0
        assert process.poll() is None
    finally:
        process.kill()
        process.wait()
    assert execute(["summary", str(path)]) == execute(["report", str(path), "--overwrite"]) == 0
    assert capsys.readouterr().out.count("of its 100,000 draws") == 2
    assert "Do not trust these estimates yet." in path.with_suffix(".html").read_text(encoding="utf-8")
    exported = mcmc_engine.open_trace(path).export(tmp_path / "draws.csv", "total_abundance")
    assert ",-1" not in exported.read_text()


def test_a_run_killed_in_warm_up(counts_of, tmp_path):
    path, process = tmp_path / "long.h5", started(counts_of, tmp_path, "{warmup: 10000000}")
    try:
        wait_for(path.exists)
    finally:
        process.kill()
        process.wait()
    assert "There are no estimates yet." in mcmc_engine.open_trace(path).report().read_text(encoding="utf-8")
