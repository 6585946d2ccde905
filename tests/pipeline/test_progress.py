"""What a sweep says when it makes no progress. Time is a stand-in, and so is the scheduler."""

from types import SimpleNamespace

import pytest

from pipeline.sweep.execution import pool, progress


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    for module in (pool, progress):
        monkeypatch.setattr(module, "time", clock)
    return clock


def test_paused_silent_and_lost_workers_are_told_apart(clock):
    workers = {
        host: {"name": host, "host": host, "nthreads": 1, "status": "running", "last_seen": 1e9}
        for host in ("n1", "n2")
    }
    client = SimpleNamespace(status="running", scheduler_info=lambda **_: {"workers": workers})
    tended = pool.Pool(client, 2)
    assert tended.tend() == (2, "")
    clock.now, workers["n1"]["last_seen"] = 60, 1e9 + 60
    assert tended.tend() == (2, "no word from the workers on n2, which may have hung")
    del workers["n2"]
    assert tended.tend() == (2, "1 gone")
    workers["n1"]["status"] = "paused"
    assert "paused 1 of the workers" in tended.tend()[1]


def test_minutes_with_no_result_are_reported_with_their_cause(clock, capsys):
    line = progress.Progress(jobs=4, events=0, cost=4.0)
    for clock.now, note in ((60, ""), (180, ""), (200, "waiting for workers")):
        line.show(note)
    line.advance(1, 1.0)
    line.show()
    early, stalled, waiting, moving = capsys.readouterr().out.splitlines()
    assert "no result" not in early + moving
    assert "no result for 3:00: the workers are still on their tasks" in stalled
    assert waiting.endswith("no result for 3:20: waiting for workers")
