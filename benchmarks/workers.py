"""One contestant of benchmarks.training in its own process. It runs a block of steps whenever it is told to."""

import contextlib
import functools
import inspect
import json
import os
import resource
import sys
import time
import types
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import eegjax
from benchmarks.cases import CASES, EDITS, WINDOWS, Case
from benchmarks.measure import timed
from eegjax.progress import Progress


def learner_of(case: Case) -> Any:
    from eegjax import models, preprocessing

    module = functools.partial(getattr(models, case.module), num_classes=case.classes, **case.arguments)
    return eegjax.supervised(module, features=preprocessing.zscore if case.module == "P1DCNN" else None)


def windows_of(case: Case) -> Any:
    """Returns the case's random data as windows, each of which is a labelled recording."""
    channels = [f"E{number}" for number in range(case.shape[2])]
    recordings = [
        eegjax.Recording(x, 256, channels, name=f"r{number}", label=str(label))
        for number, (x, label) in enumerate(zip(*_data(case)))
    ]
    with warnings.catch_warnings(action="ignore", category=eegjax.DataWarning):
        labels = functools.partial(_label_each_frame, frames=case.frames) if case.frames else "seizure"
        return eegjax.windows(recordings, case.shape[1], unit="samples", labels=labels)


def _label_each_frame(record: Any, starts: np.ndarray, length: float, frames: int) -> np.ndarray:
    return np.full((len(starts), frames), record.label)


def pipeline_of(case: Case) -> Any:
    from eegjax.learners.supervised import host_of

    return host_of(learner_of(case)).spec_for(windows_of(case)).pipeline


def _data(case: Case) -> tuple[np.ndarray, np.ndarray]:
    return np.random.default_rng(0).random((WINDOWS, *case.shape[1:]), np.float32), np.arange(WINDOWS) % case.classes


def _reply(**values: Any) -> None:
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(json.dumps({**values, "gigabytes": gigabytes}), flush=True)


def _wait_for_training(infer: Callable[[], object], steps: int) -> None:
    """Answers requests for inference until a block of training is asked for."""
    while (request := sys.stdin.readline().strip()) == "infer":
        for _ in range(steps):
            infer()
        _reply()
    if not request:
        raise SystemExit


def jax_worker(case: Case, edit: str | None = None) -> None:
    """Runs the real trainer, and pauses it between its calls."""
    from eegjax.launch.devices import set_up_jax

    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    set_up_jax()
    import jax

    if edit:
        use_edited_copy(case, *EDITS[edit][1:])
    pipeline = pipeline_of(case)
    windows, _ = _data(case)
    devices = jax.local_devices()
    weights = {"variables": jax.jit(pipeline.init)(jax.random.PRNGKey(0)), "shift": 0.0, "scale": 1.0}
    batches = [jax.device_put((weights, windows[: case.inference_batch]), device) for device in devices]
    forward = jax.jit(pipeline.probabilities)
    folds = [windows_of(case)] * len(devices)
    started = time.perf_counter()

    class Pausing(Progress):
        def update(self, task: str, done: float, total: float) -> None:
            if done:
                _reply(folds=len(devices), since_start=time.perf_counter() - started)
                _wait_for_training(
                    lambda: jax.block_until_ready([forward(*each) for each in batches]), case.inference_steps
                )

    eegjax.fit(learner_of(case), folds, 10**8, case.shape[0], steps_per_call=case.steps, progress=Pausing())


def use_edited_copy(case: Case, old: str, new: str) -> None:
    """Puts a copy of a model's file, with one replacement, in the place of that model."""
    from eegjax import models

    source = inspect.getsource(sys.modules[getattr(models, case.module).__module__])
    if old not in source:
        raise RuntimeError(f"The file of {case.module} no longer has {old!r}.")
    copy = sys.modules["edited"] = types.ModuleType("edited")
    exec(source.replace(old, new), vars(copy))
    setattr(models, case.module, getattr(copy, case.module))


def torch_worker(case: Case, compiled: bool) -> None:
    import torch
    from torch.nn import functional

    from benchmarks import torch_twins

    torch.set_num_threads(len(os.sched_getaffinity(0)))
    torch.set_flush_denormal(True)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    windows, labels = (torch.tensor(array, device=device) for array in _data(case))
    labels = labels[:, None].repeat(1, case.frames) if case.frames else labels
    model = getattr(torch_twins, case.module)().to(device)
    optimizer = torch.optim.Adam(model.parameters(), fused=True)

    def loss(rows: Any) -> Any:
        x = windows[rows]
        logits, reconstruction = model(x)
        error = 0 if reconstruction is None else functional.mse_loss(reconstruction, x)
        return functional.cross_entropy(logits.flatten(0, -2), labels[rows].flatten()) + error

    step_loss, forward = (torch.compile(loss), torch.compile(model)) if compiled else (loss, model)

    def infer(size: int) -> None:
        with torch.inference_mode():
            for some in windows[: case.inference_batch].split(size):
                forward(some)[0].softmax(-1).cpu()

    @functools.cache
    def best_size() -> int:
        """Returns the fastest size: the whole batch at once, or parts that fit the cache."""
        parts = (4, 64, 128, 256) if case.compiles else ()
        sizes = {case.inference_batch, *(size for size in parts if size < case.inference_batch)}
        return min(sizes, key=lambda size: min(timed(functools.partial(infer, size), 5)))

    started = time.perf_counter()
    while True:
        model.train()
        for rows in torch.randint(WINDOWS, (case.steps, case.shape[0]), device=device):
            optimizer.zero_grad()
            (value := step_loss(rows)).backward()
            optimizer.step()
        value.item()
        model.eval()
        _reply(folds=1, since_start=time.perf_counter() - started)
        _wait_for_training(lambda: infer(best_size()), case.inference_steps)


def twin_difference(case: Case) -> float:
    """Returns the largest difference between the outputs of a model and its twin, on the same random weights."""
    import jax
    import torch

    from benchmarks import torch_twins

    pipeline = pipeline_of(case)
    random = np.random.default_rng(0)
    variables = jax.jit(pipeline.init)(jax.random.PRNGKey(0))
    variables = jax.tree.map(lambda leaf: np.array(leaf + random.normal(0, 0.02, leaf.shape), np.float32), variables)
    # Where the twins are meant to differ, pick weights at which they must agree.
    for name, layer in variables["params"].items():
        if "peepholes" in layer:
            layer["peepholes"][:] = 0
        if name.startswith("GRU"):
            layer["bias"][100:200] = 50  # This keeps the reset gate open.
    x = _data(case)[0][:4]
    with jax.default_matmul_precision("highest"):
        ours = jax.jit(lambda v, x: pipeline.apply(v, pipeline.features(x))[0])(variables, x)
    twin = getattr(torch_twins, case.module)().eval()
    twin.load(variables["params"], variables.get("batch_stats"))
    pairs = zip((ours.logits, ours.reconstruction), twin(torch.tensor(x)))
    return max(float(np.abs(mine - theirs.detach().numpy()).max()) for mine, theirs in pairs if theirs is not None)


def matmul_rate() -> float:
    """Returns the floating-point operations a second in a large product, on the device that JAX trains on."""
    import jax

    square = jax.numpy.ones((2048, 2048))
    product = jax.jit(lambda x: x @ x)
    return 2 * 2048**3 / min(timed(lambda: product(square).block_until_ready(), 10))


if __name__ == "__main__":
    kind, name, cores = sys.argv[1:]
    os.sched_setaffinity(0, json.loads(cores))
    with contextlib.suppress(BrokenPipeError):
        if kind == "check":
            import jax

            differences = {each: twin_difference(CASES[each]) for each in name.split(",")}
            _reply(differences=differences, rate=matmul_rate(), backend=jax.default_backend())
        elif kind == "jax":
            jax_worker(CASES[name])
        elif kind in EDITS:
            jax_worker(CASES[name], edit=kind)
        else:
            torch_worker(CASES[name], kind == "compiled")
