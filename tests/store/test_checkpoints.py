"""Checkpoints are merged without loss, and read no more than is needed."""

import itertools
import socket
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcsim
from mcsim.model.blocks import Block, joined
from mcsim.store import checkpoints
from mcsim.store import rows as store
from mcsim.store.folder import RunFolder
from mcsim.store.rows import RowStore
from mcsim.study.options import Options
from mcsim.study.tasks import Task, run_task, split_into_tasks
from tests.toys import Mean, run


def block(first, stop):
    failed = {at: f"error {at}" for at in range(first, stop) if at % 7 == 0}
    return Block("s", first, np.arange(first, stop, dtype=float)[:, None], messages=failed)


def saved(folder, edges, **options):
    rows = RowStore(folder, **options)
    for pair in edges:
        rows.add(block(*pair))
        rows.save()
    return rows


def assert_holds(folder, count):
    rows = RowStore(folder)
    rows.read({"s": 1})
    found, expected = joined(list(rows.blocks("s"))), block(0, count)
    np.testing.assert_array_equal(found.rows, expected.rows)
    assert found.messages == expected.messages


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)


def test_a_long_run_keeps_few_files_and_writes_each_row_a_few_times(tmp_path, monkeypatch):
    written, original = [], checkpoints.write
    monkeypatch.setattr(store, "_MOST_MERGED_BYTES", 8 * 400)
    monkeypatch.setattr(
        checkpoints, "write", lambda *a: written.append(len(a[1].rows)) or original(*a)
    )
    rows = saved(tmp_path, itertools.pairwise(range(1001)))
    assert len(checkpoints.listed(tmp_path / "s")) <= 12 and sum(written) < 8 * 1000
    rows.tidy()
    assert len(checkpoints.listed(tmp_path / "s")) <= 4
    assert_holds(tmp_path, 1000)


@given(st.lists(st.integers(1, 30), min_size=1, max_size=25), st.randoms(use_true_random=False))
def test_rows_that_come_in_any_order_are_all_kept(tmp_path_factory, sizes, random):
    folder, edges = (
        tmp_path_factory.mktemp("rows"),
        list(itertools.pairwise(np.cumsum([0, *sizes]).tolist())),
    )
    random.shuffle(edges)
    rows = saved(folder, edges)
    assert_holds(folder, sum(sizes))
    rows.tidy()
    assert_holds(folder, sum(sizes))
    assert len(checkpoints.listed(folder / "s")) <= 2


def test_a_task_reads_and_merges_its_own_replications_alone(tmp_path, monkeypatch):
    saved(tmp_path, [(0, 10), (10, 20), (20, 25), (40, 50)])
    opened, original = [], checkpoints.read
    monkeypatch.setattr(checkpoints, "read", lambda *a: opened.append(a[1]) or original(*a))
    rows = saved(tmp_path, [(25, 30), (30, 40)], within=range(20, 40))
    rows.read({"s": 1})
    rows.tidy()
    assert opened == [range(20, 25)]
    assert [part.start for part in checkpoints.listed(tmp_path / "s").values()] == [0, 10, 20, 40]


def test_a_reader_finds_rows_that_are_merged_while_it_reads(tmp_path, monkeypatch):
    writer, original = saved(tmp_path, itertools.pairwise(range(0, 60, 10))), checkpoints.read

    def read_and_merge(*arguments):
        found = original(*arguments)
        writer.tidy()
        return found

    monkeypatch.setattr(checkpoints, "read", read_and_merge)
    assert_holds(tmp_path, 50)


def test_a_kill_in_the_middle_of_merging_loses_nothing(tmp_path):
    saved(tmp_path, [(0, 10), (10, 20), (20, 30)])
    checkpoints.write(tmp_path / "s", block(0, 30), [])
    (tmp_path / "s" / "10-20.npz").unlink()
    assert_holds(tmp_path, 30)


def test_a_run_records_each_machine_whose_rows_it_holds(tmp_path, monkeypatch):
    def hosts(node, **options):
        monkeypatch.setattr(socket, "gethostname", lambda: node)
        run(out=tmp_path, **options)
        lines = mcsim.load(tmp_path).attrs["machines"].splitlines()
        return [line.partition(":")[0] for line in lines]

    assert hosts("a") == hosts("b") == ["a"]
    assert hosts("c", replications=80) == ["a", "c"]
    assert hosts("d", replications=80, recompute=["mean"]) == ["d"]


@pytest.mark.parametrize("deletion", ["overwrite", "prune"])
def test_a_task_outlives_a_revision_but_not_its_deletion(tmp_path, command, deletion):
    run(out=tmp_path, replications=70)
    folder = RunFolder(tmp_path)
    (task_list := folder.new_task_list()).touch()
    first, orphan = folder.manifest(), folder.for_tasks(task_list)
    run(out=tmp_path, seed=1)
    run_task(Task(tuple(first.series), range(70, 80)), orphan, Options(progress=False))
    assert folder.rows(first).reach() == 80

    run(out=tmp_path, overwrite=deletion == "overwrite")
    command("prune", tmp_path)
    with pytest.raises(mcsim.FolderError, match="removed after this task was launched"):
        run_task(Task(tuple(first.series), range(80, 90)), orphan, Options(progress=False))
    assert folder.rows(first).reach() <= 70


def test_scattered_gaps_are_one_task_unless_another_lies_between():
    def job(first, *series):
        fits = [SimpleNamespace(series=key) for key in series]
        return SimpleNamespace(fits=fits, replications=range(first, first + 1))

    jobs = [job(1, "a"), job(5, "a"), job(7, "a", "b"), job(9, "a"), job(3, "c"), job(8, "c")]
    assert set(split_into_tasks(jobs, None)) == {
        Task(("a",), range(1, 6)),
        Task(("a", "b"), range(7, 8)),
        Task(("a",), range(9, 10)),
        Task(("c",), range(3, 9)),
    }


def test_tasks_that_divide_a_cell_are_told_apart_by_their_estimators(tmp_path):
    run(None, {"a": Mean(), "b": Mean()}, sweep={"n": [5]}, out=tmp_path)
    manifest = RunFolder(tmp_path).manifest()
    first, second = manifest.series
    assert Task((first, second), range(9)).name(manifest) == "n=5, replications 0-8"
    assert Task((second,), range(9)).name(manifest) == "n=5, b, replications 0-8"
