import io
from types import SimpleNamespace

import pandas as pd
import pytest

from popl_jax.cli import main


@pytest.fixture
def popl(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, *more, code=0):
        status = main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        assert status == code, err
        return SimpleNamespace(out=out, err=err, table=lambda: pd.read_csv(io.StringIO(out)))

    return run
