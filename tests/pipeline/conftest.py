import pytest

from tests.commands import LONG, load, made_once, run


@pytest.fixture(scope="session")
def uninterrupted(tmp_path_factory):
    """The results of LONG on one worker, which every other way of running it must equal."""
    return load(
        made_once(tmp_path_factory, "uninterrupted", lambda out: run(*LONG, f"output={out}"))
    )
