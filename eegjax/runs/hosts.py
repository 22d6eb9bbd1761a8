"""Several processes that share the folds of a run or sweep through one folder.

`jax.distributed` finds the processes and numbers them. Folds exchange nothing, so the processes then
leave its service, which would abort all of them when one dies, and watch each other's heartbeat files.
"""

import contextlib
import dataclasses
import importlib.util
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

from eegjax.errors import UserError
from eegjax.files import locked
from eegjax.progress import Progress

_BEAT_SECONDS = 0.5


class HostLostError(RuntimeError):
    """Another process of the job stopped before its share was done."""


@dataclasses.dataclass
class Hosts:
    index: int = 0
    count: int = 1
    timeout: float = 120.0
    _state: str = "working"
    _folder: Path = Path()

    @classmethod
    def connect(cls, coordinator: str | None, count: int | None, index: int | None, timeout: float) -> "Hosts":
        """Joins the job. What is None is taken from Slurm, Open MPI or the TPU runtime."""
        import jax
        from jax._src.distributed import global_state

        local = coordinator and coordinator.rpartition(":")[0] in ("localhost", "127.0.0.1", "[::1]")
        try:
            jax.distributed.initialize(
                coordinator, count, index, coordinator_bind_address=coordinator if local else None
            )
        except (ValueError, RuntimeError) as error:
            raise UserError(
                f"Cannot join the other hosts: {error} Outside Slurm and TPU pods, give "
                "--coordinator=HOST:PORT, --num_processes and --process_id."
            ) from error
        if importlib.util.find_spec("libtpu"):
            # The hosts of a TPU pod cannot part, and fail together anyway.
            jax.config.update("jax_default_device", jax.local_devices()[0])
            return cls(jax.process_index(), jax.process_count(), timeout)
        # The public way to these numbers starts a backend that spans all hosts, and shutdown() does not
        # reset them. Orbax saves without the service only in a process that counts as alone.
        hosts = cls(global_state.process_id, global_state.num_processes, timeout)
        jax.distributed.shutdown()
        global_state.process_id, global_state.num_processes = 0, 1
        return hosts

    def owns(self, job: int) -> bool:
        return job % self.count == self.index

    @contextlib.contextmanager
    def present(self, workdir: Path, progress: Progress) -> Iterator[None]:
        """Beats while the block runs, which it does once all hosts have their locks."""
        if self.count == 1:
            yield
            return
        self._folder, self._state = workdir / ".hosts", "working"
        stop = threading.Event()

        def beat_until_stopped() -> None:
            while not stop.wait(_BEAT_SECONDS):
                self._beat()

        with locked(workdir, self.index):
            self._folder.mkdir(exist_ok=True)
            thread = threading.Thread(target=beat_until_stopped, daemon=True)
            thread.start()
            try:
                # A beat left by an earlier attempt does not change, so it is not taken for a live one.
                self._wait(lambda state, changed: changed, progress)
                time.sleep(2 * _BEAT_SECONDS)
                yield
                self._state = "finished"
            except BaseException:
                self._state = "failed"
                raise
            finally:
                stop.set()
                thread.join()
                self._beat()

    def wait_for_shares(self, progress: Progress) -> None:
        """Returns on host 0 when all shares are trained, and on the others when host 0 has summed them up."""
        if self.count == 1:
            return
        self._state = "trained"
        progress.say(f"Host {self.index} has done its share, and waits for the others.")
        self._wait(lambda state, _: state in ("trained", "finished"), progress)
        if self.index:
            self._wait(lambda state, _: state == "finished", progress, only=0)

    def _beat(self) -> None:
        draft = self._folder / f"{self.index}.tmp"
        with contextlib.suppress(OSError):
            draft.write_text(f"{self._state} {uuid.uuid4()}")
            draft.replace(self._folder / str(self.index))

    def _read(self, host: int) -> str:
        try:
            return (self._folder / str(host)).read_text()
        except OSError:
            return ""

    def _wait(self, ready: Callable[[str, bool], bool], progress: Progress, only: int | None = None) -> None:
        others = [host for host in range(self.count) if host != self.index and only in (None, host)]
        # Silence is timed on this host's clock, so the hosts' clocks need not agree.
        waiting = {host: (self._read(host), time.monotonic()) for host in others}
        while waiting:
            if progress.stop_requested:
                raise KeyboardInterrupt
            time.sleep(_BEAT_SECONDS / 5)
            for host, (last, since) in list(waiting.items()):
                beat = self._read(host) or last
                state = beat.partition(" ")[0]
                if ready(state, beat != last):
                    del waiting[host]
                elif (state == "failed" and self._state != "working") or time.monotonic() - since > self.timeout:
                    raise HostLostError(
                        f"Host {host} of {self.count} has stopped, or does not see {self._folder.parent}. "
                        "Finished folds are saved: run the same command again to do the rest."
                    )
                elif beat != last:
                    waiting[host] = (beat, time.monotonic())
