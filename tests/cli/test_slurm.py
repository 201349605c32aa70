"""SLURM as its commands show it. `test_cluster.py` has the real thing."""

import subprocess
from types import SimpleNamespace

import pytest
from omegaconf import OmegaConf

from mcsim import McsimError
from mcsim.cli.config.building import plan_of
from mcsim.cli.config.composition import compose
from mcsim.cli.launch import slurm
from mcsim.cli.launch.launching import own_device


@pytest.fixture
def cluster(monkeypatch, tmp_path):
    """Answers squeue with each listing in turn, where None is a failure."""

    state = SimpleNamespace(queue=slurm.Queue(tmp_path), listings=[], calls=[], config="")

    def run(command, **options):
        assert "SQUEUE_STATES" not in options["env"]
        state.calls.append(command)
        text = state.listings.pop(0) if command[0] == "squeue" else state.config
        if text is None:
            raise subprocess.CalledProcessError(1, command, stderr="Socket timed out")
        return subprocess.CompletedProcess(command, 0, text.replace("ours", state.queue.mark))

    monkeypatch.setenv("SQUEUE_STATES", "RUNNING")
    monkeypatch.setattr(subprocess, "run", run)
    monkeypatch.setattr(slurm, "_SECONDS_BETWEEN_LOOKS", (0.001, 0.001))
    return state


def test_the_wait_outlasts_a_suspended_task_and_a_silence_but_not_a_lost_task(cluster):
    other = "9|RUNNING|/home/a|b/other.sh\n"
    cluster.listings += [
        f"7_0|RUNNING|/ours/s.sh\n7_1|PENDING|/ours/s.sh\n{other}",
        f"7_0|SUSPENDED|/ours/s.sh\n{other}",
        None,
        "7_0|REQUEUED|/ours/s.sh",
        f"CLUSTER: far\n7_0|NODE_FAIL|/ours/s.sh\n{other}",
        "never asked for",
    ]
    cluster.queue.adopt()
    assert cluster.listings == ["never asked for"]
    assert {call[0] for call in cluster.calls} == {"squeue"}


def test_a_stop_cancels_the_folders_own_jobs_alone(cluster, monkeypatch):
    def interrupted(_):
        raise KeyboardInterrupt

    cluster.listings += [
        "7_0|RUNNING|/ours/s\n7_1|PENDING|/ours/s\n8|RUNNING|/x\n6|FAILED|/ours/s"
    ] * 3
    monkeypatch.setattr(slurm.time, "sleep", interrupted)
    monkeypatch.setattr(slurm, "_SECONDS_BETWEEN_LOOKS", (1, 1))
    with pytest.raises(KeyboardInterrupt):
        cluster.queue.adopt()
    assert cluster.calls[-1] == ["scancel", "7"]


def test_nothing_is_submitted_while_the_queue_cannot_be_seen(cluster):
    cluster.listings.append(None)
    with pytest.raises(McsimError, match="squeue failed: Socket timed out"):
        cluster.queue.adopt()


@pytest.mark.parametrize(
    ("config", "sizes"),
    [
        ("MaxArraySize            = 4", [4, 4, 2]),
        ("MaxArraySize = 1001\nSchedulerParameters = bf_continue,max_array_tasks=6", [6, 4]),
        ("MaxArraySize = 0", [1] * 10),
        (None, [10]),
    ],
)
def test_tasks_are_split_into_arrays_and_a_full_queue_is_waited_out(
    cluster, monkeypatch, tmp_path, config, sizes
):
    import submitit

    arrays, refusals = [], [1]

    def map_array(self, launcher, overrides, *_):
        if len(arrays) == 1 and refusals and refusals.pop():
            raise submitit.core.utils.FailedJobError("QOSMaxSubmitJobPerUserLimit")
        arrays.append(overrides)
        return [submitit.SlurmJob(tmp_path, f"{len(arrays)}_{at}") for at in range(len(overrides))]

    monkeypatch.setattr(submitit.SlurmExecutor, "affinity", classmethod(lambda _: 2))
    monkeypatch.setattr(submitit.AutoExecutor, "map_array", map_array)
    cluster.config = config
    cluster.listings += ["1_0|RUNNING|/copied.sh", "1_0|TIMEOUT|/copied.sh", ""]
    settings = {"submitit_folder": f"{tmp_path}/%j", "max_num_timeout": 0, "array_parallelism": 9}
    overrides = [[f"+task={at}"] for at in range(10)]
    reasons = slurm.run(
        cluster.queue, None, OmegaConf.create(settings | {"_target_": ""}), overrides
    )
    assert list(map(len, arrays)) == sizes and [x for each in arrays for x in each] == overrides
    assert "ended as TIMEOUT" in reasons[0] and "is gone" in reasons[1]


def test_a_gpu_is_not_looked_for_on_the_login_machine():
    overrides = ["experiment=hhs/baseline", "device=gpu", "hydra/launcher=submitit_slurm"]
    composed = compose(overrides, [], False)
    assert (
        '"device": "gpu"'
        in plan_of(composed.points, own_device(composed)).manifest.attributes["config"]
    )


def test_the_wait_says_why_a_task_cannot_start(cluster, monkeypatch):
    said = []
    monkeypatch.setattr(slurm._log, "info", lambda text, news: said.append(text % news))
    cluster.listings += [
        "7_0|PENDING:PartitionConfig|/ours/s\n8|PENDING:BeginTime|/x",
        "7_0|PENDING:Priority|/ours/s",
        "7_0|FAILED:NonZeroExitCode|/ours/s",
    ]
    cluster.queue.wait(lambda: None)
    assert said == ["Tasks: 1 pending; SLURM's reason is PartitionConfig.", "Tasks: 1 pending."]


@pytest.mark.parametrize("name", ["tasks_per_node", "nodes"])
def test_a_task_is_not_run_in_copies(cluster, monkeypatch, tmp_path, name):
    import submitit

    given = {}
    monkeypatch.setattr(submitit.SlurmExecutor, "affinity", classmethod(lambda _: 2))
    monkeypatch.setattr(submitit.AutoExecutor, "update_parameters", lambda _, **x: given.update(x))
    settings = {"_target_": "", "submitit_folder": str(tmp_path), "array_parallelism": 9, name: 2}
    with pytest.warns(UserWarning, match=f"{name} is taken as 1"):
        slurm._executor(cluster.queue, OmegaConf.create(settings), arrays=1)
    assert given[name] == 1
