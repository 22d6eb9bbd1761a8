"""Fetching a file from the first of several addresses that gives the right content."""

import contextlib
import hashlib
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import filelock

from eegjax.errors import DataUnavailableError, UserError

TIMEOUT_SECONDS = 10
WAITS = (0.5, 1.0, 2.0, 4.0)  # These are the seconds before each new try. A try that gains bytes starts the list again.
_LONGEST_WAIT = 60.0
_CHUNK_BYTES = 2**14
_TEMPORARY_FAULTS = (408, 425, 429, 500, 502, 503, 504)
Result = TypeVar("Result")


class _Failure(Exception):
    """One address failed. `is_temporary` says whether another try could succeed, and `wait` when to make it."""

    def __init__(self, reason: str, *, is_temporary: bool = False, gained: bool = False, wait: float = 0.0):
        super().__init__(reason)
        self.is_temporary, self.gained, self.wait = is_temporary, gained, wait


def mirror() -> str | None:
    """Returns the address that replaces all public ones, if the user has set one."""
    return os.environ.get("EEGJAX_MIRROR", "").rstrip("/") or None


def check_online() -> None:
    if os.environ.get("EEGJAX_OFFLINE", "") not in ("", "0"):
        raise DataUnavailableError("downloads are switched off by EEGJAX_OFFLINE")


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def fetch(
    urls: Sequence[str], path: Path, sha256: str | None = None, verify: Callable[[Path], object] | None = None
) -> None:
    """Downloads a file to `path`, unless it is there already. The file gets that name only after it has been checked.

    `verify` raises `UserError` for wrong content. A partial download from an earlier call is resumed.
    """

    def is_there() -> bool:
        return path.is_file() and (sha256 is None or sha256_of(path) == sha256)

    def is_right(part: Path) -> bool:
        try:
            if verify:
                verify(part)
        except (UserError, ValueError):
            return False
        return sha256 is None or sha256_of(part) == sha256

    def from_address(url: str) -> None:
        # Without a checksum, two addresses may serve different bytes, so each has its own partial file.
        part = path.with_name(f".{(sha256 or hashlib.sha256(url.encode()).hexdigest())[:8]}.part.{path.name}")
        resumed = _append(url, part)
        if not is_right(part):
            part.unlink()
            raise _Failure("gave content that fails its checksum", is_temporary=resumed)
        part.replace(path)

    if is_there():
        return
    check_online()
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = path.with_name(f".{path.name}.lock")
    with filelock.FileLock(lock):
        try:
            if not is_there():
                _first_answer(urls, from_address)
        finally:
            with contextlib.suppress(OSError):
                lock.unlink()


def size_of(urls: Sequence[str]) -> int:
    """Returns a file's size in bytes, from the first address that answers."""
    import requests

    def from_address(url: str) -> int:
        try:
            response = requests.head(url, timeout=TIMEOUT_SECONDS, allow_redirects=True)
        except requests.RequestException as error:
            raise _Failure(f"did not answer ({type(error).__name__})", is_temporary=True) from error
        _check_status(response.status_code, response.headers.get("Retry-After", ""))
        return int(response.headers.get("Content-Length", 0))

    return _first_answer(urls, from_address)


def _first_answer(urls: Sequence[str], ask: Callable[[str], Result]) -> Result:
    """Tries each address in turn. Those with a temporary fault are tried again after a growing wait."""
    failures: dict[str, _Failure] = {}
    waits = list(WAITS)
    while True:
        for url in [url for url in urls if url not in failures or failures[url].is_temporary]:
            try:
                return ask(url)
            except _Failure as failure:
                failures[url] = failure
                waits = list(WAITS) if failure.gained else waits
        temporary = [failure for failure in failures.values() if failure.is_temporary]
        if not (temporary and waits):
            raise DataUnavailableError("; ".join(f"{url} {failure}" for url, failure in failures.items()))
        time.sleep(max(waits.pop(0), min(failure.wait for failure in temporary)))


def _append(url: str, part: Path) -> bool:
    """Downloads what the partial file `part` lacks. Returns whether the download was resumed."""
    import requests

    bytes_before = part.stat().st_size if part.exists() else 0
    headers = {"Accept-Encoding": "identity", **({"Range": f"bytes={bytes_before}-"} if bytes_before else {})}
    try:
        with requests.get(url, headers=headers, stream=True, timeout=TIMEOUT_SECONDS) as response:
            if bytes_before and response.status_code == 416:  # The partial file is complete already.
                return True
            _check_status(response.status_code, response.headers.get("Retry-After", ""))
            resumed = response.status_code == 206
            # This is an ordinary file and not a temporary one, so that the user's umask decides who may read it.
            with part.open("ab" if resumed else "wb") as file:
                for chunk in response.iter_content(_CHUNK_BYTES):
                    file.write(chunk)
                file.flush()
                os.fsync(file.fileno())
    except requests.RequestException as error:
        gained = part.exists() and part.stat().st_size > bytes_before
        raise _Failure(f"did not answer ({type(error).__name__})", is_temporary=True, gained=gained) from error
    return resumed


def _check_status(status: int, retry_after: str) -> None:
    if status >= 400:
        wait = min(float(retry_after), _LONGEST_WAIT) if retry_after.isdigit() else 0.0
        raise _Failure(f"answered {status}", is_temporary=status in _TEMPORARY_FAULTS, wait=wait)
