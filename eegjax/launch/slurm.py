"""The resources that Slurm tasks ask for, and their submission through submitit."""

import contextlib
import dataclasses
import importlib.util
import math
import os
import re
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from eegjax.errors import UserError
from eegjax.launch import job_queue

_DEFAULT_MINUTES = 60
_MAX_WARNING_SECONDS = 120
_CLUSTER_VARIABLES = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT")
_SHORT_OPTIONS = {
    "A": "account",
    "a": "array",
    "c": "cpus-per-task",
    "d": "dependency",
    "e": "error",
    "G": "gpus",
    "J": "job-name",
    "N": "nodes",
    "n": "ntasks",
    "o": "output",
    "p": "partition",
    "t": "time",
}
# Requeuing, `eegjax status` and the division of folds among tasks depend on our values for these options.
_RESERVED_OPTIONS = ("array", "signal", "no-requeue", "output", "error", "open-mode", "wrap")
_SINGLE_TASK_OPTIONS = ("nodes", "ntasks", "ntasks-per-node")
# The options that ask for the same thing as each field of `Slurm`.
_OPTIONS_OF_FIELD = {
    "partition": ("partition",),
    "account": ("account",),
    "cpus": ("cpus-per-task", "cpus-per-gpu"),
    "memory_gb": ("mem", "mem-per-cpu", "mem-per-gpu"),
    "gpus": ("gpus", "gpus-per-node", "gpus-per-task", "gpus-per-socket"),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Slurm:
    """The resources that each Slurm task asks for. Pass it to `run` or `sweep` as `launch`.

    Whatever is None is left to the cluster's defaults.

    Attributes:
        partition: The partition to submit to.
        time: The time limit, in minutes or as sbatch writes it ("2:00:00"). A task that needs longer is requeued.
        gpus: The GPUs of each task: a number, or a type and a number such as "a100:1".
        account: The account to charge.
        array_width: The most tasks that run at once.
        cpus: The cores of each task.
        memory_gb: The memory of each task.
        folds_per_task: The folds that one task trains. The default is one for each core, or 16 for each GPU.
        options: Further options of sbatch, such as `{"qos": "long"}`. `gres`, `dependency` and `job-name` are merged
            with the values that eegjax sets.

    Raises:
        UserError: If a value is out of range, or an option contradicts a field or one that eegjax relies on.

    Example:
        >>> Slurm(partition="gpu", gpus="a100:1", time="2:00:00").minutes
        120
    """

    partition: str | None = None
    time: int | str = _DEFAULT_MINUTES
    gpus: int | str | None = None
    account: str | None = None
    array_width: int = 256
    cpus: int | None = None
    memory_gb: float | None = None
    folds_per_task: int | None = None
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("array_width", "cpus", "memory_gb", "folds_per_task", "minutes"):
            if getattr(self, name) is not None and getattr(self, name) <= 0:
                raise UserError(f"Slurm's {name.replace('minutes', 'time')} must be above 0.")
        if self.gpus is not None and not re.fullmatch(r"([\w.-]+:)?\d+", str(self.gpus)):
            raise UserError(f"The GPUs '{self.gpus}' are not a number, or a type and a number such as a100:1.")
        for text in map(str, (self.partition, self.account, *self.options, *self.options.values())):
            if not text.isprintable():
                raise UserError(f"{text!r} cannot stand in a job script.")
        _check_options(self)

    @property
    def minutes(self) -> int:
        """The time limit in whole minutes."""
        time = _long_options(self.options).get("time", self.time)
        match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(time).strip())
        if not match:
            raise UserError(f"The time '{time}' is not minutes, H:MM:SS or D-HH:MM.")
        days, clock = match.groups()
        fields = [int(field) for field in clock.split(":")]
        begins_with_hours = days or len(fields) == 3
        units = (60, 1, 1 / 60) if begins_with_hours else (1, 1 / 60)
        return math.ceil(1440 * int(days or 0) + sum(field * unit for field, unit in zip(fields, units)))

    @property
    def gpu_count(self) -> int:
        """The number of GPUs that `gpus` asks for."""
        return int(str(self.gpus or 0).rpartition(":")[2])

    @property
    def warning_seconds(self) -> int:
        """How long before the time limit Slurm warns a task."""
        return min(_MAX_WARNING_SECONDS, 15 * self.minutes)


def require_slurm(workdir: Path) -> None:
    """Raises an error unless jobs can be submitted here, with their files in `workdir`."""
    # Slurm and submitit expand the one, and Slurm drops the other, in the path of a job's log.
    for character in ("%", "\\"):
        if character in f"{workdir.absolute()} {workdir.resolve()}":
            raise UserError(
                f"Slurm reads the {character} in {workdir.absolute()} as part of a pattern, and would write elsewhere. "
                "Choose a --workdir without it."
            )
    if importlib.util.find_spec("submitit") is None:
        raise UserError("Launching on Slurm needs submitit. Install eegjax's `slurm` extra, or that package.")
    if not (shutil.which("sbatch") and shutil.which("srun")):
        raise UserError("There is no sbatch here. Launch from a cluster's login node, or use --shard=I/N.")


def submit(
    workdir: Path, tasks: Sequence[Callable[[], None]], settings: Slurm, *, name: str, after: Sequence[str] = ()
) -> list[str]:
    """Submits tasks as one job array that starts when the jobs `after` have ended. Returns each task's job ID."""
    # Without this, importing submitit sets up logging anew, which closes the handlers of the user's program.
    os.environ.setdefault("SUBMITIT_LOG_LEVEL", "NOCONFIG")
    import submitit

    executor = submitit.SlurmExecutor(job_queue.slurm_folder(workdir))
    executor.update_parameters(
        time=settings.minutes,
        array_parallelism=settings.array_width,
        signal_delay_s=settings.warning_seconds,
        stderr_to_stdout=True,
        wckey=None,
        additional_parameters=sbatch_options(settings, name=name, after=after),
    )
    try:
        with _outside_any_job(), executor.batch():
            jobs = [executor.submit(task) for task in tasks]
    except submitit.core.utils.FailedJobError as error:
        raise UserError(f"Slurm refused the job: {' '.join(str(error).split())}") from error
    return [job.job_id for job in jobs]


def sbatch_options(settings: Slurm, *, name: str, after: Sequence[str] = ()) -> dict[str, Any]:
    """Merges the options that eegjax sets with the user's."""
    given = _long_options(settings.options)
    given.pop("time", None)  # It is passed on as `settings.minutes`.
    gpus = f"gpu:{settings.gpus}" if settings.gpu_count else None
    dependency = ":".join(["afterany", *after]) if after else None

    def merged(option: str, ours: str | None, separator: str) -> str:
        return separator.join(str(value) for value in (ours, given.pop(option, None)) if value)

    options = {
        "job-name": merged("job-name", name, "-"),
        "gres": merged("gres", gpus, ","),
        "dependency": merged("dependency", dependency, ","),
        "partition": settings.partition,
        "account": settings.account,
        "cpus-per-task": settings.cpus,
        "mem": f"{math.ceil(1024 * settings.memory_gb)}M" if settings.memory_gb else None,
        "requeue": True,
    }
    options = {option: value for option, value in options.items() if value} | given
    # submitit knows its own defaults by these spellings, and replaces them only if the spelling matches.
    return {option.replace("-", "_"): value for option, value in options.items()}


def long_option_name(name: str) -> str:
    """Returns the name of an sbatch option as sbatch's manual lists it, without dashes in front."""
    name = str(name).lstrip("-").replace("_", "-")
    return _SHORT_OPTIONS.get(name, name)


def _long_options(options: Mapping[str, Any]) -> dict[str, Any]:
    return {long_option_name(name): value for name, value in options.items()}


def _check_options(settings: Slurm) -> None:
    given = _long_options(settings.options)
    if len(given) < len(settings.options):
        raise UserError("An sbatch option is given twice, under two spellings. Give it once.")
    for option, value in given.items():
        if option in _RESERVED_OPTIONS or (option in _SINGLE_TASK_OPTIONS and str(value) != "1"):
            raise UserError(f"The sbatch option --{option} cannot be changed, because eegjax relies on its own value.")
    if "?" in str(given.get("dependency", "")):
        raise UserError("A dependency with '?' cannot be combined with the one that makes the report wait. Use commas.")

    conflicts = [
        (field, option)
        for field, options in _OPTIONS_OF_FIELD.items()
        if getattr(settings, field) is not None
        for option in options
        if option in given
    ]
    if settings.gpus is not None and re.search(r"(^|,)gpu\b", str(given.get("gres", ""))):
        conflicts.append(("gpus", "gres"))
    if settings.time != _DEFAULT_MINUTES and "time" in given:
        conflicts.append(("time", "time"))
    for field, option in conflicts:
        if str(getattr(settings, field)) != str(given[option]):
            raise UserError(
                f"--{field} and the sbatch option {option}={given[option]} ask for the same thing. Give only one."
            )


@contextlib.contextmanager
def _outside_any_job() -> Iterator[None]:
    """Hides the variables of the job that is submitting, whose size the new tasks would otherwise inherit."""
    hidden = {}
    if "SLURM_JOB_ID" in os.environ:
        names = [name for name in os.environ if name.startswith("SLURM_") and not name.startswith(_CLUSTER_VARIABLES)]
        hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)
