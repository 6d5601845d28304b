"""The page of any result."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from headcount.errors import InputError
from headcount.model import Model
from headcount.report.answer import forecast_answer
from headcount.report.fit_page import fit_page
from headcount.report.forecast_sections import forecast_sections
from headcount.report.model_sections import states_sections
from headcount.report.page import Page
from headcount.report.prior_page import prior_sections
from headcount.report.study_page import study_page
from headcount.report.track_page import track_page
from headcount.results.fit import Fit
from headcount.results.forecast import Forecast
from headcount.results.study import Study
from headcount.results.track import Track
from headcount.workflows.simulate import prior_predictive

PRIOR_SEED = 0


def page_of(result: Any) -> Page:
    if isinstance(result, Fit):
        return fit_page(result)
    if isinstance(result, Track):
        return track_page(result)
    if isinstance(result, Forecast):
        return _with_forecast(page_of(result.source), result)
    if isinstance(result, Study):
        return study_page(result)
    if isinstance(result, Model):
        runs = partial(prior_predictive, result, PRIOR_SEED, [])
        return Page(result.title, [*states_sections(result), *prior_sections(result, runs)])
    raise InputError(f"there are no figures of {type(result).__name__}. Give a model, or a result that has a report.")


def _with_forecast(page: Page, forecast: Forecast) -> Page:
    """The forecast follows the first section, since it is what the reader has just asked for."""
    return replace(
        page,
        sections=[*page.sections[:1], *forecast_sections(forecast), *page.sections[1:]],
        answer=[*forecast_answer(forecast), *page.answer],
        warnings=[*page.warnings, *forecast.warnings],
    )
