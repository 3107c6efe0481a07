import gzip
from concurrent.futures import ThreadPoolExecutor

import loopback
import numpy as np
import pytest

from bbdm_jax.errors import UserError
from bbdm_jax.system.download import cached_path, fetch

URL = "https://example.invalid/files/weights.bin?dl=1"
PATH = "/files/weights.bin?dl=1"
BODY = np.random.default_rng(0).bytes(300_000)


@pytest.fixture
def mirror(monkeypatch, tmp_path):
    with loopback.mirrored(monkeypatch, tmp_path) as mirror:
        mirror.files[PATH] = BODY
        yield mirror


def get():
    return fetch(URL, what="the weights", cure="Set some.key to a local file.").read_bytes()


def test_many_callers_share_one_download(mirror):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda _: get(), range(8))) == [BODY] * 8
    assert len(mirror.requests) == 1


@pytest.mark.parametrize("changed", [False, True])
def test_a_cut_download_fails_then_resumes_unless_the_file_changed(mirror, changed):
    mirror.cut_after = 200_000
    with pytest.raises(UserError, match="run again to resume"):
        get()
    assert not cached_path(URL).exists()
    mirror.cut_after = None
    mirror.files[PATH] = BODY[::-1] if changed else BODY
    assert get() == mirror.files[PATH]
    assert (mirror.requests[-1][1] == 0) == changed


def test_without_a_length_only_a_whole_archive_is_kept(mirror):
    mirror.files[PATH] = gzip.compress(BODY)
    mirror.send_length, mirror.cut_after = False, 200_000
    with pytest.raises(UserError, match="cannot be shown to be whole"):
        get()
    mirror.cut_after = None
    assert gzip.decompress(get()) == BODY


def test_error_pages_are_not_kept(mirror):
    mirror.content_type = "text/html; charset=utf-8"
    with pytest.raises(UserError, match="a web page"):
        get()
    mirror.files.clear()
    with pytest.raises(UserError, match="404"):
        get()
    assert not cached_path(URL).exists()


def test_offline_the_message_gives_the_url_and_the_cure(mirror, monkeypatch):
    with loopback.closed_port() as url, pytest.raises(UserError) as raised:
        monkeypatch.setenv("BBDM_MIRROR", url)
        get()
    assert URL in str(raised.value) and "some.key" in str(raised.value)
