import itertools
import os
import warnings
from pathlib import Path

import edfio
import numpy as np
import pytest

import eegjax
from eegjax.cli import main
from eegjax.data.datasets import simulator
from eegjax.data.store import save_store


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("EEGJAX_TEST_DATA")
    if not folder:
        pytest.skip("needs real EEG: set EEGJAX_TEST_DATA (see CONTRIBUTING.md)")
    return Path(folder)


@pytest.fixture(scope="session")
def small_bonn(tmp_path_factory):
    """A store of 12 simulated records a set."""
    path = tmp_path_factory.mktemp("data") / "bonn.h5"
    save_store(path, simulator.simulated_bonn(records=12))
    return path


@pytest.fixture(scope="session")
def scalp_folder(tmp_path_factory):
    """Three simulated subjects with four records of 150 s, as EDF files."""
    folder = tmp_path_factory.mktemp("data") / "scalp"
    simulator.write_chbmit_folder(folder, simulator.simulated_chbmit(seconds=150))
    return folder


@pytest.fixture(scope="session")
def bonn_run(small_bonn, tmp_path_factory):
    config = eegjax.load_config("ullah_p1dcnn:smoke", {"data.path": small_bonn})
    return Path(eegjax.run(config, tmp_path_factory.mktemp("runs") / "bonn")["workdir"])


@pytest.fixture(scope="session")
def scalp_run(scalp_folder, tmp_path_factory):
    """The MLP, leaving one subject out, with a final model."""
    overrides = {
        "data.path": scalp_folder,
        "window.length": 4,
        "split.per_subject": False,
        "split.group": "subject",
        "split.scheme": "leave_one_out",
        "train.steps": 400,
        "train.final": True,
    }
    config = eegjax.load_config("birjandtalab_mlp", overrides)
    return Path(eegjax.run(config, tmp_path_factory.mktemp("runs") / "scalp")["workdir"])


@pytest.fixture(scope="session")
def recording_of():
    """Makes noise at 64 Hz, with a 4 Hz rhythm in its seizures. The name seeds it."""

    def make(name, seconds=60, events=((20, 20),), amplitude=60, **more):
        random, t = np.random.default_rng(list(name.encode())), np.arange(round(seconds * 64)) / 64
        ictal = sum((t >= onset) & (t < onset + length) for onset, length in events)
        signal = random.normal(0, 20, (len(t), 2)) + (amplitude * ictal * np.sin(8 * np.pi * t))[:, None]
        return eegjax.Recording(signal, 64, ["C3", "C4"], events, name, **more)

    return make


@pytest.fixture(scope="session")
def write_edf():
    """Writes noise of 20 µV. `marks` are (onset, duration, text), and `start` is a datetime."""

    def write(path, labels=("C3", "C4"), fs=50, seconds=120, marks=(), start=None):
        path.parent.mkdir(parents=True, exist_ok=True)
        noise = np.random.default_rng(list(path.name.encode())).normal(0, 20, (len(labels), seconds * fs))
        signals = [edfio.EdfSignal(x, fs, label=label, physical_dimension="uV") for x, label in zip(noise, labels)]
        when = {"recording": edfio.Recording(startdate=start.date()), "starttime": start.time()} if start else {}
        edfio.Edf(signals, annotations=[edfio.EdfAnnotation(*mark) for mark in marks] or None, **when).write(path)
        return path

    return write


@pytest.fixture(scope="session")
def tiny(tmp_path_factory, recording_of):
    """Makes configs of a small MLP on three subjects with two records each, or on other `recordings`."""
    folder, numbers = tmp_path_factory.mktemp("tiny"), itertools.count()
    eegjax.write_store(folder / "s.h5", [recording_of(f"{s}{i}", subject=s) for s in "abc" for i in range(2)])

    def config(overrides=(), recordings=None):
        path = folder / (f"{next(numbers)}.h5" if recordings else "s.h5")
        if recordings:
            eegjax.write_store(path, recordings)
        keys = {"data.path": path, "window.length": 2, "split.per_subject": False, "split.max_folds": 1}
        keys.update({"eval.baselines": (), "eval.events": False, "train.steps": 30, "loss.l2": 0})
        return eegjax.load_config("birjandtalab_mlp:smoke", {**keys, **dict(overrides)})

    return config


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes most of a tiny run's time."""
    monkeypatch.setattr("eegjax.reporting.page.write_report", lambda path: None)


@pytest.fixture
def command(capsys):
    """Runs the command line in this process, and gives its exit code, output and errors."""

    def run(*words):
        capsys.readouterr()
        code = main([str(word) for word in words])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", eegjax.DataWarning)
        yield


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A loopback server in place of the public sources. Gives the folder that it serves, and its log."""
    import functools
    import http.server
    import threading

    root, requests = tmp_path / "served", []
    root.mkdir()

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            requests.append((self.command, self.path))

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=root))
    threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
    monkeypatch.setenv("EEGJAX_MIRROR", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("EEGJAX_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("EEGJAX_OFFLINE")
    monkeypatch.setattr("eegjax.data.datasets.download.WAITS", (0.01, 0.02))
    yield root, requests
    server.shutdown()
    server.server_close()
