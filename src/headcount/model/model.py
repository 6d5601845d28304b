"""A model that has been read and checked."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from headcount.errors import InputError
from headcount.model.checks import check_model
from headcount.model.files import read_model_file
from headcount.model.fittable import Fittable
from headcount.model.kinds.registry import kind_of
from headcount.model.parsed import ParsedModel
from headcount.model.schema import ModelFile, as_list
from headcount.model.wording import model_html


class Model(ParsedModel):
    """A model and its data, checked and ready to run.

    Give the path of a model file, or the file's keys as arguments, with tables in place of files:

        Model("model.toml")
        Model(states=["S", "I"], population={"size": 100}, ...)

    Keys given beside a path replace that file's sections. `set` fixes parameters by name.
    """

    def _read(self, spec: ModelFile) -> None:
        super()._read(spec)
        self.notes += check_model(self)

    def _repr_html_(self) -> str:
        return model_html(self)

    def __repr__(self) -> str:
        return f"<Model {self.title!r}: {self.population.size:,} agents in {', '.join(self.states)}>"


def open_model(
    model: Fittable | str | os.PathLike[str],
    *,
    data: Any = None,
    where: Mapping[str, Any] | None = None,
    set: Mapping[str, float] | None = None,
) -> Model:
    """A model with its data file, `where` values or fixed parameters replaced."""
    if isinstance(model, Fittable):
        if not isinstance(model, Model):
            raise InputError("this needs a model file or a Model. A Simulator can be given to fit, loglik and study.")
        if data is None and not where and not set:
            return model
        path, given, set = model.path, dict(model.given), model.overrides | dict(set or {})
    else:
        path, given = Path(model), {}
    if data is not None or where:
        keys = given if path is None else read_model_file(path, [])[1] | given
        given["data"] = changed_data(keys.get("data", {}), data, where or {})
    return Model(path, set=set, **given)


def changed_data(section: Any, data: Any, where: Mapping[str, Any]) -> dict[str, Any]:
    section = dict(section) if isinstance(section, Mapping) else {"file": section}
    if data is not None:
        # These paths come from the caller, so they are relative to the caller's folder, not the model's.
        files = [Path(file).absolute() if isinstance(file, str | os.PathLike) else file for file in as_list(data)]
        if not (kind := kind_of(section)).joins_files and len(files) != 1:
            raise InputError(f"a model of {kind.noun} reads one file of them. Give --data once.")
        section[kind.key] = files if kind.joins_files else files[0]
    if where and isinstance(earlier := section.get("where", {}), Mapping):
        replaced = {column.casefold() for column in where}
        kept = {key: value for key, value in earlier.items() if key.casefold() not in replaced}
        section["where"] = kept | dict(where)
    return section
