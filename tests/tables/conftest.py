import pytest

import headcount as hc


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, and return its path."""

    def write_file(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write_file


@pytest.fixture
def check(write):
    """`hc.check` of a model whose observations each count `of`. `file` may be the text of a file."""

    def check_data(file, observed=("cases",), of="count(I)", clock=None, **data):
        if file is not None:
            data["file"] = write(file) if isinstance(file, str) else file
        model = hc.Model(
            states=["S", "I", "R"],
            population={"size": 10**9},
            transitions={"S -> I": {"probability": 0.1}, "I -> R": {"probability": 0.1}},
            time=clock or {},
            data=data,
            observations=dict.fromkeys(observed, f"poisson({of} + 1)"),
        )
        return hc.check(model)

    return check_data
