"""The manual's Python runs, and so does the README's model."""

import re
from pathlib import Path

import pytest

import headcount as hc

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.parametrize(("page", "printed"), [("docs/commands.md", "recovery"), ("docs/networks.md", "30")])
def test_python_snippets(page, printed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for snippet in blocks(page, "python"):
        exec(snippet, {})
    assert printed in capsys.readouterr().out


def test_the_readmes_model(tmp_path):
    path = hc.example("diamond-princess", tmp_path) / "model.toml"
    path.write_text(blocks("README.md", "toml")[0])
    assert hc.check(path).agents == 3711
