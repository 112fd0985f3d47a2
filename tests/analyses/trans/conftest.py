import pytest
from trans_study import TransStudy


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    return TransStudy(tmp_path_factory.mktemp("trans"))


@pytest.fixture(scope="session")
def whole(study):
    return study.run(study.folder / "whole")


@pytest.fixture(scope="session")
def linear(study):
    """Quicker, for tests that concern the reading and not the statistics."""
    return study.run(study.folder / "linear", "--tests", "linear")
