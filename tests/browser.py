"""Headless Chromium, for the report's tests and for the check of the built site."""

import html
import json
import os
import re
import shutil
import subprocess
import tempfile

# Chrome comes first: on GitHub's Ubuntu runners, Chromium finds no usable sandbox.
BROWSER = shutil.which("google-chrome") or shutil.which("chromium")
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync --virtual-time-budget=20000 --dump-dom"
if hasattr(os, "geteuid") and os.geteuid() == 0:
    FLAGS += " --no-sandbox"  # Chromium will not start as root otherwise

PROBE = """<script>addEventListener("load", async () => {
  const answer = JSON.stringify(await (async () => { %s })());
  document.documentElement.setAttribute("data-answer", answer);
})</script>"""


def ask(page, script, width=1200):
    """What the JavaScript ``script`` returns once the file ``page`` has loaded."""
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile,
        tempfile.NamedTemporaryFile(dir=page.parent, suffix=".html") as copy,
    ):
        copy.write(page.read_bytes() + (PROBE % script).encode())
        copy.flush()
        command = [BROWSER, *FLAGS.split(), f"--user-data-dir={profile}"]
        command += [f"--window-size={width},900", f"file://{copy.name}"]
        done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=180)
    answer = re.search(r'<html[^>]* data-answer="([^"]*)"', done.stdout)
    if not answer:
        raise RuntimeError(f"{page.name}: the script gave no answer\n{done.stderr[-2000:]}")
    return json.loads(html.unescape(answer[1]))
