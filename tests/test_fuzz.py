"""A quick, seeded share of benchmarks/fuzz.py: damaged input is read or gets an InputError, and nothing else."""

import pytest
from fuzz import fuzz


@pytest.mark.parametrize(("target", "inputs"), [("expression", 1500), ("model", 150), ("inp", 250), ("table", 200)])
def test_damaged_input(target, inputs, tmp_path):
    findings = fuzz(target, 0, range(inputs), tmp_path)
    assert findings.faults == {}
    assert min(findings.read, findings.refused) > inputs / 20  # the damage is neither too light nor too heavy
