import logging

import pytest


@pytest.fixture
def validate(tmp_path, monkeypatch):
    def run(script, *arguments):
        monkeypatch.setattr("sys.argv", [f"{script.__name__}.py", "--out", str(tmp_path), *arguments])
        script.main()

    yield run
    logging.disable(logging.NOTSET)
