"""Headless Chromium, for the report's tests and for the check of the built site."""

import html
import json
import os
import re
import shutil
import subprocess
import tempfile
from contextlib import ExitStack
from itertools import product
from pathlib import Path

# Chrome comes first: on GitHub's Ubuntu runners, Chromium finds no usable sandbox.
BROWSER = shutil.which("google-chrome") or shutil.which("chromium")
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync --hide-scrollbars --dump-dom"
if hasattr(os, "geteuid") and os.geteuid() == 0:
    FLAGS += " --no-sandbox"  # Chromium will not start as root otherwise

# Chromium's window is at least 500 pixels wide, so each page is shown in a frame of exact width.
# The holder sends a message when it has set that width, and the page answers with one.
PROBE = """<script>addEventListener("message", async () => {
  try {
    parent.postMessage({ value: await (async () => { %s })() }, "*");
  } catch (error) {
    parent.postMessage({ error: `${location.href}: ${error}` }, "*");
  }
})</script>"""

HOLDER = """<!DOCTYPE html><iframe height="900"></iframe><script>
const frame = document.querySelector("iframe");
const next = (target, name) => new Promise((done) => target.addEventListener(name, done));
addEventListener("load", async () => {
  const [pages, widths] = %s;
  const answers = [];
  for (const page of pages) {
    frame.width = widths[0];
    frame.src = page;
    await next(frame, "load");
    for (const width of widths) {
      frame.width = width;
      frame.contentWindow.postMessage("look", "*");
      answers.push((await next(window, "message")).data);
    }
  }
  document.documentElement.setAttribute("data-answer", JSON.stringify(answers));
})</script>"""


def ask(page, script, width=1200):
    """What the JavaScript ``script`` returns once the file ``page`` has loaded."""
    return ask_all([page], script, [width])[page, width]


def ask_all(pages, script, widths):
    """The same by page and width, from one browser that loads each page once."""
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        copies = []
        for page in pages:
            copy = stack.enter_context(
                tempfile.NamedTemporaryFile(dir=page.parent, suffix=".html")
            )
            copy.write(page.read_bytes() + (PROBE % script).encode())
            copy.flush()
            copies.append(Path(copy.name).absolute().as_uri())
        holder = Path(folder, "holder.html")
        holder.write_text(HOLDER % json.dumps([copies, widths]))
        command = [BROWSER, *FLAGS.split(), f"--user-data-dir={folder}/profile"]
        command += [f"--virtual-time-budget={20000 * len(pages)}", "--window-size=1400,1100"]
        done = subprocess.run(
            [*command, holder.as_uri()],
            capture_output=True,
            encoding="utf-8",
            timeout=180 + 20 * len(pages),
        )
    found = re.search(r'<html[^>]* data-answer="([^"]*)"', done.stdout)
    if not found:
        raise RuntimeError(f"the script gave no answer\n{done.stderr[-2000:]}")
    answers = json.loads(html.unescape(found[1]))
    if errors := [answer["error"] for answer in answers if "error" in answer]:
        raise RuntimeError("\n".join(errors))
    values = (answer["value"] for answer in answers)
    return dict(zip(product(pages, widths), values, strict=True))
