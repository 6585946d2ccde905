import pytest

from tests.commands import LONG, load, run


@pytest.fixture(scope="session")
def uninterrupted(tmp_path_factory):
    """The results of LONG on one worker, which every other way of running it must equal."""
    output = tmp_path_factory.mktemp("uninterrupted")
    run(*LONG, "cluster.workers=1", f"output={output}")
    return load(output)
