"""Check the built site: its links, its text, and its mathematics in a real browser.

Usage: check_site.py HTML_FOLDER MATHJAX_FOLDER. The site is changed to use that MathJax.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from urllib.parse import unquote

site, mathjax = (Path(word).absolute() for word in sys.argv[1:])
browser = shutil.which("chromium") or shutil.which("google-chrome") or "chromium"
flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
flags += " --disable-component-update --disable-sync --virtual-time-budget=20000 --dump-dom"
if hasattr(os, "geteuid") and os.geteuid() == 0:
    flags += " --no-sandbox"  # Chromium will not start as root otherwise

faults, formulas = [], 0
for page in sorted(site.glob("book/*.html")):
    html = re.sub(r'https://[^"]*/mathjax@3[^/]*', mathjax.as_uri(), page.read_text())
    page.write_text(html)
    for link in re.findall(r'(?:href|src)="([^"#?:]+)["#?]', html):
        if not (page.parent / unquote(link)).exists():
            faults.append(f"{page.name}: broken link {link}")
    if re.search(r'class="output stderr|site-packages|Traceback', html):
        faults.append(f"{page.name}: a stray warning or path")
    if expected := html.count('class="math notranslate'):
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
            command = [browser, *flags.split(), f"--user-data-dir={profile}", page.as_uri()]
            dom = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
        drawn = dom.count("<mjx-container")
        formulas += drawn
        if drawn < expected or "<mjx-merror" in dom or 'mathcolor="red"' in dom:
            faults.append(f"{page.name}: {drawn} of {expected} formulas drawn, or some are wrong")
print(*faults, f"{formulas} formulas drawn", sep="\n")
sys.exit(bool(faults) or not formulas)
