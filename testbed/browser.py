"""Headless Chromium, driven as a reader would drive it, through its DevTools pipe."""

import json
import os
import select
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

_PATIENCE = 60


class Browser:
    """One tab. ``errors`` are its scripts' exceptions, and ``web`` its requests to any server."""

    def __init__(self, process: subprocess.Popen, downloads: Path):
        self._process, self._numbers, self._unread, self._session = process, count(1), b"", {}
        self._events, self.errors, self.web, self.downloads = [], [], [], downloads
        self.send(
            "Browser.setDownloadBehavior",
            behavior="allow",
            downloadPath=str(downloads),
            eventsEnabled=True,
        )
        tab = self.send("Target.createTarget", url="about:blank")
        self._session = self.send("Target.attachToTarget", **tab, flatten=True)
        for domain in ("Page", "Runtime", "Network"):
            self.send(f"{domain}.enable")

    def send(self, method: str, **parameters) -> dict:
        number = next(self._numbers)
        message = {"id": number, "method": method, "params": parameters, **self._session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        while (answer := self._next()).get("id") != number:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def open(self, page: Path, width: int = 1280) -> None:
        size = {"width": width, "height": 844, "deviceScaleFactor": 1, "mobile": width < 500}
        self.send("Emulation.setDeviceMetricsOverride", **size)
        with self.loading():
            self.send("Page.navigate", url=page.as_uri())

    @contextmanager
    def loading(self) -> Iterator[None]:
        """Wait until the page that the block leads to has loaded, or is back from the cache."""
        self._events.clear()
        yield
        self._wait(
            lambda event: (
                event["method"] == "Page.loadEventFired"
                or event["params"].get("type") == "BackForwardCacheRestore"
            )
        )

    def run(self, script: str):
        """What the body of an async function returns. It has ``$``, ``$$`` and ``box``."""
        tools = (
            "const $ = s => document.querySelector(s),"
            "$$ = s => [...document.querySelectorAll(s)],"
            "box = each => (each.nodeType ? each : $(each)).getBoundingClientRect();"
        )
        found = self.send(
            "Runtime.evaluate",
            expression=f"(async () => {{ {tools} {script} }})()",
            awaitPromise=True,
            returnByValue=True,
        )
        assert "exceptionDetails" not in found, found
        return found["result"].get("value")

    def click(self, selector: str) -> None:
        where = self._middle(selector)
        for kind in ("mouseMoved", "mousePressed", "mouseReleased"):
            self.send("Input.dispatchMouseEvent", type=kind, **where, button="left", clickCount=1)

    def saved(self, selector: str) -> str:
        """The text of the file that a click saves."""
        for path in self.downloads.iterdir():
            path.unlink()
        self._events.clear()
        self.click(selector)
        self._wait(lambda event: event["params"].get("state") == "completed")
        (path,) = self.downloads.iterdir()
        return path.read_text()

    def _middle(self, selector: str) -> dict:
        return self.run(
            f"""const it = $({json.dumps(selector)});
            it.scrollIntoView({{block: "center"}});
            await new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)));
            const b = it.getClientRects()[0];
            return {{x: b.x + b.width / 2, y: b.y + b.height / 2}};"""
        )

    def _wait(self, wanted) -> None:
        while not any(map(wanted, self._events)):
            self._next()

    def _next(self) -> dict:
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], _PATIENCE)[0], "no answer"
            assert (more := os.read(self._process.stdout.fileno(), 1 << 20)), "Chromium has ended"
            self._unread += more
        text, _, self._unread = self._unread.partition(b"\0")
        if "method" in (message := json.loads(text)):
            self._events.append(message)
            if message["method"] == "Runtime.exceptionThrown":
                self.errors.append(message["params"]["exceptionDetails"])
            if (url := message["params"].get("request", {}).get("url", "")).startswith("http"):
                self.web.append(url)
        return message


@contextmanager
def chromium() -> Iterator[Browser]:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        (downloads := Path(folder, "downloads")).mkdir()
        flags = [
            "--headless",
            *["--no-sandbox"] * (os.geteuid() == 0),
            "--disable-gpu",
            "--disable-background-networking",
            "--remote-debugging-pipe",
            f"--user-data-dir={folder}/profile",
        ]
        # Chromium reads commands from descriptor 3, and answers on 4.
        command = ["sh", "-c", 'exec chromium "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh", *flags]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        with subprocess.Popen(command, **pipes) as process:
            try:
                yield Browser(process, downloads)
            finally:
                process.terminate()
