"""A report in headless Chromium, with a script that acts as a reader would."""

import html
import json
import os
import re
import subprocess
import tempfile
from pathlib import Path

_PROBE = """<script>
const errors = [];
addEventListener("error", event => errors.push(event.message));
addEventListener("load", async () => {
  const loaded = performance.now(), $ = selector => document.querySelector(selector);
  const found = await (async () => { %s })().catch(error => errors.push(String(error)));
  const web = performance.getEntriesByType("resource").filter(each => /^https?:/.test(each.name));
  document.title = "RESULT" + JSON.stringify({found, errors, loaded, web: web.length});
});
</script>"""


def in_browser(page: Path, script: str = "", width: int = 1100) -> dict:
    """What the script returns as ``found``, any ``errors``, and the ms until it had ``loaded``."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "page.html")
        copy.write_text(
            page.read_text("utf-8").replace(
                "<head>", "<head><meta charset=utf-8>" + _PROBE % script, 1
            ),
            "utf-8",
        )
        flags = [
            "--headless",
            *["--no-sandbox"] * (os.geteuid() == 0),
            "--disable-gpu",
            "--disable-background-networking",
            f"--user-data-dir={folder}/profile",
            f"--window-size={width},900",
            "--dump-dom",
        ]
        text = subprocess.run(
            ["chromium", *flags, copy.as_uri()],
            capture_output=True,
            text=True,
            check=True,
            timeout=120,
        ).stdout
    return json.loads(html.unescape(re.search(r"<title>RESULT(.*?)</title>", text)[1]))
