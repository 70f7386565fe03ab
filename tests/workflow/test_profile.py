import json

import pytest

from benchmarks.replay import Loop, Machine, Recording
from tests.support import H2O, assert_close, command, json_energies, write_input

STREAMING = {"SparseMatrix", "Rows", "VectorJob", "VectorViews", "Selection", "Perturbation"}


@pytest.mark.long
def test_a_trace_nests_and_leaves_the_energies(tmp_path):
    path, trace = write_input(tmp_path, H2O, cmin=2e-4, threads=2), tmp_path / "trace.json"
    traced, plain = (command("run", path, "--json", "--fresh", *more) for more in (["--profile", trace], []))
    assert_close(json_energies(traced), json_energies(plain), 1e-9)
    spans = [event for event in json.loads(trace.read_text())["traceEvents"] if event["ph"] == "X"]
    assert {event["cat"] for event in spans} == {"stage", "loop", "task", "exchange"}
    assert {"selection", "building H", "eigensolver", "orbital gradient", "PT2"} <= {event["name"] for event in spans}
    for track in {event["tid"] for event in spans}:
        ends = []
        for start, length in sorted((event["ts"], -event["dur"]) for event in spans if event["tid"] == track):
            ends = [end for end in ends if end > start] + [start - length]
            assert ends == sorted(ends, reverse=True)
    n_tasks = sum(event["args"]["tasks"] for event in spans if event["cat"] == "task")
    assert n_tasks == sum(len(loop.tasks) for loop in Recording.read(trace).loops)
    assert {event["name"] for event in spans if event["cat"] == "loop" and event["args"]["bytes"]} >= STREAMING


def test_a_stopped_run_leaves_its_trace(tmp_path):
    command("run", write_input(tmp_path), "--time-limit", "0:00:00", "--profile", tmp_path / "trace.json", status=75)
    assert "reading" in {event["name"] for event in Recording.read(tmp_path / "trace.json").stages}


@pytest.mark.parametrize("name", ["job.yaml", "job.h5", "missing/trace.json"])
def test_a_trace_is_refused_before_the_run_where_it_cannot_go(tmp_path, name):
    text = (path := write_input(tmp_path)).read_text()
    assert name in command("run", path, "--profile", tmp_path / name, status=2).stderr
    assert path.read_text() == text
    assert not (tmp_path / "job.h5").exists()


def test_the_replay_s_schedule():
    tasks, machine = [4.0, 1.0, 1.0, 1.0, 3.0, 1.0], Machine(2, 2, latency=1.0, bandwidth=10.0, fork=0.0)
    assert [machine.loop(Loop(tasks, scope)) for scope in ("repeated", "divided", 3)] == [6.0, 4.0, 4.0]
    assert [machine.exchange(name, 100) for name in ("join", "sum")] == [6.0, 12.0]
    assert Machine(64).exchange("sum", 100) == 0


def test_the_replay_waits_for_memory_and_for_the_longest_ladder():
    machine = Machine(4, 2, fork=0.0, socket_cores=2, socket_bandwidth=10.0)
    assert [machine.loop(Loop([1.0] * 8, scope, 100)) for scope in ("repeated", "divided")] == [5.0, 2.5]
    spans = [("ladder 0", 1, 2), ("ladder 0", 3, 1), ("ladder 1", 4, 1), ("ladder 1", 5, 4)]
    events = [{"cat": "stage", "name": name, "ts": 10**6 * start, "dur": 10**6 * time} for name, start, time in spans]
    assert Recording(events, 0, 10**7).seconds_side_by_side(machine) == pytest.approx(2 + 2 + 4)
