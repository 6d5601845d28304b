"""A quick, seeded share of benchmarks/generated.py: the engine does what the reference interpreter does."""

import pytest
from generated import models
from generated.compare import SUBJECTS, WAYS, Comparison


def assert_agreement(cases, subjects=SUBJECTS, ways=WAYS):
    comparisons = [Comparison(case, subjects, ways) for case in cases]
    if failed := [f"{each.disagreements[0]}\n    {each.case}" for each in comparisons if each.disagreements]:
        pytest.fail("\n".join([f"{len(failed)} of {len(cases)} models disagree", *failed]), pytrace=False)
    assert all(each.made for each in comparisons)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("subject", SUBJECTS)
def test_mixtures_of_every_construct(subject, way):
    assert_agreement(models.examples(models.mixtures(), 12, (subject, way)), [subject], [way])


def test_epidemics_that_every_filter_accepts():
    assert_agreement(models.examples(models.epidemics(), 4, 0))


@pytest.mark.parametrize("kind", ["pulses", "crowds", "long_stays"])
def test_no_litter_or_stay_is_cut_short(kind):
    assert_agreement(models.examples(getattr(models, kind)(), 7, 0), ways=["cohorts"])
