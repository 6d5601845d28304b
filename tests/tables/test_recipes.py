"""Each recipe in docs/data.md reads its files as it says."""

import re
from pathlib import Path

import pytest

import headcount as hc

PAGE = (Path(__file__).parents[2] / "docs" / "data.md").read_text(encoding="utf-8")
RECIPES = {recipe.partition("\n")[0]: recipe for recipe in PAGE.split("\n### ")[1:]}


@pytest.mark.parametrize("title", RECIPES)
def test_a_recipe(title, write):
    files, (lines,) = (re.findall(rf"```{kind}\n(.*?)```", RECIPES[title], re.DOTALL) for kind in ("csv", "toml"))
    for name, text in zip(["data.csv", "more.csv"], files, strict=False):
        write(text, name)
    what, expected = re.search(r"# (cases|ids): (.*)", lines).groups()
    head = 'states = ["S", "I"]\ntransitions."S -> I".rate = 0.1\n'
    if what == "cases":
        observed = [f'observations.{name} = "poisson(entered(I))"\n' for name in ("cases", "deaths") if name in lines]
        head += "population.size = 10000\n" + "".join(observed)
    result = hc.check(write(head + lines, "model.toml"))
    found = result.data["cases"] if what == "cases" else result.model.population.ids
    assert ", ".join("missing" if value is None else str(value) for value in found) == expected
