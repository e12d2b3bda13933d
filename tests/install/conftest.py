"""Tiny package indexes on loopback, and a pip that knows of no others."""

import os
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest


class Index:
    """A folder of wheels that is served as an index, and that notes which are fetched."""

    def __init__(self, folder, url, requests):
        self.folder, self.url, self._requests = folder, url, requests
        folder.mkdir()

    def add(self, name, version, tag="py3-none-any", requires=(), files=None):
        path = self.folder / name / f"{name}-{version}-{tag}.whl"
        path.parent.mkdir(exist_ok=True)
        info = f"{name}-{version}.dist-info"
        metadata = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
        contents = {
            f"{info}/METADATA": "\n".join(metadata + [f"Requires-Dist: {r}" for r in requires]),
            f"{info}/WHEEL": f"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: {tag}\n",
            **(files or {}),
        }
        contents[f"{info}/RECORD"] = "".join(f"{file},,\n" for file in contents)
        with zipfile.ZipFile(path, "w") as wheel:
            for file, text in contents.items():
                wheel.writestr(file, text)
        return self

    def add_torch(self, version, cuda=None):
        text = f"__version__ = {version!r}\ncuda: Optional[str] = {cuda!r}\n"
        return self.add("torch", version, files={"torch/version.py": text})

    @property
    def fetched(self):
        own = [path for path in self._requests if path.startswith(f"/{self.folder.name}/")]
        return [path for path in own if path.endswith(".whl")]


@pytest.fixture
def new_index(tmp_path):
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            requests.append(self.path)

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        root = f"http://127.0.0.1:{server.server_port}"
        yield lambda name: Index(tmp_path / name, f"{root}/{name}/", requests)
        server.shutdown()


@pytest.fixture(autouse=True)
def pypi(new_index, monkeypatch):
    """Stands in for PyPI, with this machine's settings shut out."""
    for name in list(os.environ):
        if name.startswith(("PIP_", "MAKE")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    for name in ("FLAVOUR", "TORCH_WHEELS", "CONSTRAINTS", "PYTHON", "VENV", "BASE"):
        monkeypatch.delenv(name, raising=False)
    index = new_index("pypi")
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_INDEX_URL", index.url)
    monkeypatch.setenv("PIP_NO_CACHE_DIR", "1")
    monkeypatch.setenv("PIP_DISABLE_PIP_VERSION_CHECK", "1")
    return index
