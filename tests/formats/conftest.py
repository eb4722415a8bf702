from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def samples():
    return Path(__file__).parent / "samples"


@pytest.fixture
def public_data():
    folder = Path(__file__).resolve().parents[3] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public test problems in ../shared/data are absent")
    return folder


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def edited(samples, write):
    """A copy of a sample with one piece of its text replaced."""

    def edited(name, old, new):
        text = (samples / name).read_text()
        assert text.count(old) == 1
        return write(name, text.replace(old, new))

    return edited


@pytest.fixture
def plain():
    """A record's fields as lists, which compare with ==. Those for more than linear rows are left out while empty."""

    def listed(value):
        value = value.toarray() if hasattr(value, "toarray") else value
        return value.tolist() if isinstance(value, np.ndarray) else value

    optional = ("cones", "quadratic_rows", "hidden", "premises")
    return lambda record: {name: listed(value) for name, value in vars(record).items() if name not in optional or value}
