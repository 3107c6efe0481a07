"""Downloads a file once into the cache. A file appears under its final name only when complete."""

import gzip
import hashlib
import os
import re
import urllib.parse
import zipfile
import zlib
from pathlib import Path

import filelock
import requests
import tqdm
import urllib3

from bbdm_jax.errors import UserError, log
from bbdm_jax.system.locations import cache_dir

_TIMEOUTS = (15, 60)  # Seconds to connect, and between bytes.
_CHUNK = 1 << 16


class _BadDownloadError(Exception):
    """The server answered, but not with the whole file."""


def fetch(url: str, *, what: str, cure: str) -> Path:
    """The cached copy of `url`, downloaded if need be. An interrupted download resumes.

    `what` names the file in messages, and `cure` is a sentence on how to do without the download.
    If $BBDM_MIRROR is set, it replaces the scheme and host of the URL. Processes that ask for the same
    file at once wait for one download.
    """
    path = cached_path(url)
    if path.exists():
        return path
    address = _mirrored(url)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(f"{path}.lock"):
            if not path.exists():
                log.info("Downloading %s from %s", what, address)
                _download(address, path, what)
    except (requests.RequestException, urllib3.exceptions.HTTPError, _BadDownloadError) as error:
        through = "" if address == url else f" (through $BBDM_MIRROR, as {address})"
        raise UserError(f"Could not download {what} from {url}{through}: {_reason(error)}. {cure}") from None
    except OSError as error:
        raise UserError(
            f"Could not save {what} in {path.parent}: {error.strerror or error}. "
            "Set $BBDM_CACHE to a writable folder with enough space."
        ) from None
    return path


def cached_path(url: str) -> Path:
    """Where `fetch` keeps `url`."""
    name = re.sub(r"[^\w.-]", "_", urllib.parse.urlsplit(url).path.rstrip("/").rpartition("/")[2])
    return cache_dir() / "downloads" / f"{hashlib.sha256(url.encode()).hexdigest()[:12]}-{name[-100:]}"


def _mirrored(url: str) -> str:
    mirror = os.environ.get("BBDM_MIRROR", "").rstrip("/")
    if not mirror:
        return url
    return mirror + urllib.parse.urlsplit(url)._replace(scheme="", netloc="").geturl()


def _download(url: str, path: Path, what: str) -> None:
    partial, version = Path(f"{path}.partial"), Path(f"{path}.version")
    headers = {"Accept-Encoding": "identity"}
    have = partial.stat().st_size if partial.exists() and version.exists() else 0
    if have and (tag := version.read_text()):
        headers |= {"Range": f"bytes={have}-", "If-Range": tag}

    with requests.get(url, headers=headers, stream=True, timeout=_TIMEOUTS) as response:
        remainder = re.fullmatch(rf"bytes {have}-\d+/(\d+)", response.headers.get("Content-Range", ""))
        if response.status_code == 206 and remainder:
            total: int | None = int(remainder[1])
        elif response.status_code in (206, 416) and "Range" in headers:
            partial.unlink()
            return _download(url, path, what)
        elif response.status_code != 200:
            raise _BadDownloadError(f"the server answered {response.status_code} {response.reason}")
        elif response.headers.get("Content-Type", "").startswith("text/html"):
            raise _BadDownloadError("the server sent a web page instead of the file")
        else:
            length = response.headers.get("Content-Length", "")
            have, total = 0, int(length) if length.isdecimal() else None
            partial.write_bytes(b"")
            version.write_text(response.headers.get("ETag") or response.headers.get("Last-Modified", ""))

        with (
            partial.open("ab") as file,
            tqdm.tqdm(desc=what, total=total, initial=have, unit="B", unit_scale=True) as bar,
        ):
            # Undecoded, because some servers label a .tar.gz as gzip-encoded.
            for chunk in response.raw.stream(_CHUNK, decode_content=False):
                bar.update(file.write(chunk))
            file.flush()
            os.fsync(file.fileno())
        chunked = response.raw.chunked  # Chunked transfers end with a marker, which urllib3 checks.

    size = partial.stat().st_size
    if total is not None and size != total:
        raise _BadDownloadError(f"{size:,} of {total:,} bytes arrived; run again to resume")
    if not size or (total is None and not chunked and not _is_whole_archive(partial)):
        partial.unlink()
        raise _BadDownloadError("the server gave no length, and what arrived cannot be shown to be whole")
    partial.replace(path)
    version.unlink()


def _is_whole_archive(path: Path) -> bool:
    """Whether this is a zip or gzip file that ends as it should."""
    if zipfile.is_zipfile(path):
        return True
    try:
        with gzip.open(path) as file:
            while file.read(_CHUNK):
                pass
    except (OSError, EOFError, zlib.error):
        return False
    return True


def _reason(error: Exception) -> str:
    if isinstance(error, requests.exceptions.SSLError):
        return "the secure connection failed"
    if isinstance(error, requests.ConnectionError | requests.Timeout):
        return "the server cannot be reached"
    if isinstance(error, urllib3.exceptions.HTTPError):
        return "the connection broke part way; run again to resume"
    return str(error)
