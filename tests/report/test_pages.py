"""The reports of a fit, a track and capture histories: in a real browser, as Python calls, and in a notebook."""

import shutil

import pytest
from matplotlib.figure import Figure
from support import EXAMPLES, sir

import headcount as hc

RUN = {"seed": 1, "workers": 1, "quiet": True}
HOSTILE = '<img src="absent.png" onerror=alert(1)> $\\frac$'
# Left to itself, Chromium calls home.
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
LAYOUT = """() => ({
    spills: document.documentElement.scrollWidth > innerWidth,
    broken: [...document.images].filter(image => !image.naturalWidth || !image.alt).length,
    narrowest: Math.min(...[...document.images].map(image => image.width)),
    lost: [...document.links].filter(link => !document.querySelector(link.hash)).length,
    headings: [...document.querySelectorAll("h2")].map(heading => heading.textContent),
})"""


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    (folder / "fit").mkdir()
    hc.fit(sir(title=HOSTILE), ess=50, **RUN).write(folder / "fit")
    forecast = hc.forecast(folder / "fit", runs=100, scenarios={HOSTILE: "beta = beta / 2 from 3"}, backtest=1, **RUN)
    drifting = {"beta": {"initial": "uniform(0, 1)", "next": "normal(beta, 0.05, lower=0, upper=1)"}}
    track = hc.track(sir(drifting=drifting, parameters={"rho": 0.6}), out=folder / "track", particles=1000, **RUN)
    captures = hc.fit(EXAMPLES / "capture-recapture" / "model.toml", out=folder / "captures", ess=50, **RUN)
    return folder, {"fit": forecast, "track": track, "captures": captures}


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.mark.parametrize("width", [360, 1280])
@pytest.mark.parametrize("name", ["fit", "track", "captures"])
def test_a_report_loads_cleanly_and_asks_for_nothing(written, browser, name, width):
    address, troubles = (written[0] / name / "report.html").as_uri(), []
    page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
    for event in ("console", "pageerror", "dialog", "requestfailed"):
        page.on(event, lambda trouble: troubles.append(trouble))
    page.on("request", lambda asked: asked.url.startswith((address, "data:")) or troubles.append(asked.url))
    page.goto(address)
    layout = page.evaluate(LAYOUT)
    page.close()
    assert not troubles
    assert (layout["spills"], layout["broken"], layout["lost"]) == (False, 0, 0)
    assert layout["narrowest"] >= 320
    assert layout["headings"][:2] == ["In short", "The states"]
    assert layout["headings"][-2:] == ["How the data were read", "Methods"]


@pytest.mark.parametrize("name", ["fit", "track", "captures"])
def test_each_figure_of_a_report_is_a_call_that_returns_axes(written, name):
    result, page = written[1][name], (written[0] / name / "report.html").read_text()
    assert len(hc.figures(result)) == page.count("<img ")
    for figure in hc.figures(result):
        ax = Figure().add_subplot()
        assert hc.plot(result, figure, ax=ax) is ax
        assert ax.has_data()


def test_a_figure_is_found_by_some_of_its_words(written):
    ax = hc.plot(written[0] / "fit", "fitted cases")
    assert ax.lines[-1].get_xydata().tolist() == [[1, 2], [2, 3], [3, 3], [5, 5]]
    assert [text.get_text() for text in hc.plot(sir(), "diagram").texts] == ["S", "I", "R"]
    assert hc.plot(sir(), "cases prior").get_title("left") == "cases"
    with pytest.raises(hc.InputError, match="Did you mean 'Prior and posterior of beta'"):
        hc.plot(written[1]["fit"], "Prior and posterior of bta")


def test_the_methods_give_the_model_its_priors_the_seed_and_the_version(written):
    methods = (written[0] / "fit" / "report.html").read_text().partition("<h2>Methods")[2]
    for fact in ("50 individuals", "beta * share(I)", "uniform(0, 1)", "fixed at 0.6", "seed 1", hc.__version__):
        assert fact in methods


def test_a_notebook_shows_tables_in_which_text_stays_text(written):
    forecast = written[1]["fit"]
    for thing in (forecast, forecast.source, forecast.model, hc.check(forecast.model), written[1]["track"]):
        assert "<table" in thing._repr_html_()
        assert "<img" not in thing._repr_html_()
    assert "&lt;img" in forecast.model._repr_html_()
