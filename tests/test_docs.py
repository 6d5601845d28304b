"""The manual's commands and Python run in the order given, and so does every example, with little effort spent."""

import re
import shlex
import subprocess
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import pytest
from typer.main import get_command
from typer.testing import CliRunner

import headcount as hc
from headcount.cli.main import app
from headcount.report import page
from headcount.workflows.forecast import backtest
from headcount.workflows.subjects import counts as fit_counts
from headcount.workflows.subjects import open_subject

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *(f"docs/{path.name}" for path in sorted(ROOT.glob("docs/*.md")))]
LITTLE = {
    "fit": {"ess": 10, "budget": 100},
    "track": {"particles": 1000, "lag": 2},
    "forecast": {"runs": 40},
    "study": {"replicates": 2, "ess": 10},
}
# Patterns that each page's output must hold, since its commands could all be passed over.
PRINTED = {
    "README.md": ["R_elderly"],
    "docs/benchmarks.md": [r"usage: small_counts\.py", r"usage: agents\.py"],
    "docs/captures.md": [
        r"\nphi +0\.\d+",
        r"\(method smc,",
        r"AICc \d+\.\d+, with 2 estimable",
        r"\(method recursive,",
    ],
    "docs/commands.md": ["recovery"],
    "docs/forecasts.md": ["shielding"],
    "docs/long-runs.md": [
        r"accepts fit .*'ess': 4000",
        r"accepts study .*'replicates': 200",
        r"accepts study .*'tcp://",
    ],
    "docs/networks.md": ["30"],
    "docs/papers.md": [
        r"accepts loglik .*'controlled'",
        r"accepts loglik .*'repeats': 300",
        r"accepts loglik .*rho=0\.8",
    ],
    "docs/simulators.md": [r"\nbeta +\d\.\d+", r"\(method abc,", r"\nsurvival +0\.\d+", r"\(method pmmh,"],
    "docs/tracking.md": [r"(?s)(\nRt .*?Report: rt/report\.html.*){2}", r"accepts track .*k=0\.2,0\.58,1"],
    "docs/tutorial.md": ["a week earlier"],
}


@pytest.fixture(autouse=True)
def with_little_effort(monkeypatch, tmp_path):
    """Figures are drawn, but not turned into images."""

    def run(function, less, subject, **settings):
        if function.__name__ == "fit" and settings.get("method", "auto") == "auto" and not settings.get("mean_field"):
            model = open_subject(subject)
            if model.kind == "counts" and not model.drifting:  # most of the time would go on choosing the filter
                less = less | {"filter": "guided", "particles": 16}
        return function(subject, **(settings | less | {"workers": 1, "seed": 1}))

    monkeypatch.chdir(tmp_path)
    for name, less in LITTLE.items():
        monkeypatch.setattr(hc, name, partial(run, getattr(hc, name), less))
    monkeypatch.setattr(page, "data_uri", lambda ax: "")
    monkeypatch.setattr(fit_counts, "FEWEST_PATHS", 10)
    monkeypatch.setattr(backtest, "REFIT_ESS", 10)


def blocks(name):
    """Each block's language and text, and the file that the line before says to save it as."""
    found = re.findall(r"(?: as `([^`\n]+)`:\n\n)?^```(\w+)\n(.*?)^```", (ROOT / name).read_text(), re.S | re.M)
    return [(language, text, file) for file, language, text in found]


def run_python(text, names):
    """A snippet that would submit jobs to a cluster, or needs a package that is not here, is only compiled."""
    code, packages = compile(text, "the manual", "exec"), re.findall(r"^(?:from|import) (\w+)", text, re.M)
    if "dask_jobqueue" not in packages and all(map(find_spec, packages)):
        exec(code, names)


def run_command(words):
    """One whose input the reader must bring has only its flags checked, and gives them as they were read."""
    source = words[2] if words[0] == "new" else words[1] if words[1:] and words[0] != "example" else "."
    if not Path(source).exists() or "--scheduler" in words:
        context = get_command(app).commands[words[0]].make_context(words[0], words[1:])
        return f"accepts {words[0]} {context.params}\n"
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def benchmark_usage(script, *words):
    """A benchmark takes too long to run, so it need only start, and know these flags."""
    done = subprocess.run([sys.executable, ROOT / script, *words, "--help"], capture_output=True, text=True, check=True)
    assert {word for word in words if word.startswith("--")} <= set(done.stdout.split())
    return done.stdout


@pytest.mark.parametrize("name", [name for name in PAGES if re.search("```(sh|python)", (ROOT / name).read_text())])
def test_a_page_runs_from_top_to_bottom(name, capsys):
    names, printed = {}, ""
    for language, text, file in blocks(name):
        if file:
            Path(file).write_text(text)
        if language == "python":
            run_python(text, names)
        for line in text.replace("\\\n", " ").splitlines() if language == "sh" else ():
            if line.startswith("headcount "):
                printed += run_command(shlex.split(line, comments=True)[1:])
            elif line.startswith("python benchmarks/"):
                printed += benchmark_usage(*shlex.split(line, comments=True)[1:])
    printed += capsys.readouterr().out
    for pattern in PRINTED[name]:
        assert re.search(pattern, printed), printed


def test_the_readmes_model(tmp_path):
    path = hc.example("diamond-princess", tmp_path) / "model.toml"
    path.write_text(next(text for language, text, _ in blocks("README.md") if language == "toml"))
    assert hc.check(path).agents == 3711


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", (ROOT / name).read_text()):
        path = (ROOT / name).parent / target if target else ROOT / name
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.M) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], target


@pytest.mark.parametrize("name", hc.example())
def test_an_example_runs_as_far_as_its_data_allow(name):
    model = hc.Model(hc.example(name, name) / "model.toml")
    if not len(model.reports.steps):
        assert (hc.simulate(model, steps=30, seed=1)[list(model.states)].sum(axis=1) == model.population.size).all()
        return
    (hc.fit if model.parameters.free else hc.track)(model, out="results", quiet=True)
    if model.kind == "counts":
        hc.forecast("results", steps=3, quiet=True)
        assert pd.read_csv("results/forecast.csv")["q50"].notna().all()
    assert "Diagram of the states" in Path("results/report.html").read_text()
