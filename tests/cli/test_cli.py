import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from helpers import archive, gmodel, pint_toas

import mlanlib


def test_demo(mlan):
    status, out, _ = mlan("demo")
    rows = [list(map(float, x.split()[1:])) for x in out.splitlines() if x.startswith("simul")]
    assert status == 0 and len(rows) == len(pint_toas("mlan-demo/demo.tim")) == 4
    for row in rows:
        assert abs(row[0] - row[1]) < 4 * row[2] and abs(row[3] - row[4]) < 4 * row[5]
    assert Path("mlan-demo/demo.png").stat().st_size > 10000
    status, out, _ = mlan("toas", *Path("mlan-demo").glob("*.fits"), "-m", gmodel("."))
    assert status == 0 and out.count("-pp_dm ") == 4
    assert "--overwrite" in mlan("demo", "-o", "mlan-demo")[2]


def test_help_loads_neither_pint_nor_matplotlib():
    command = [sys.executable, "-X", "importtime", "-m", "mlanlib", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "numpy" in loaded and not {"pint", "matplotlib"} & loaded and "toas" in run.stdout


def test_jobs_and_executors_keep_lines_and_order(mlan, tmp_path):
    names = [archive(tmp_path, f"{i}.ar", seed=i, nbin=1024 >> i).name for i in range(5)]
    serial = mlan("toas", *names, "-m", "t.gmodel")
    assert mlan("toas", *names, "-m", "t.gmodel", "--jobs", 2) == serial
    with ThreadPoolExecutor(2) as pool:
        template = mlanlib.read_template("t.gmodel")
        outcomes = mlanlib.measure_archives(names, template, executor=pool, max_pending=2)
        assert [str(o.toas[0]) for o in outcomes] == serial[1].splitlines()[1:]


def test_workers_end_when_the_command_is_killed(tmp_path):
    path = archive(tmp_path)
    (tmp_path / "list").write_text(f"{path}\n" * 2000)
    # The command kills itself at its first result, and so has no chance to clean up.
    program = (
        "import os, signal, sys, tqdm; from mlanlib.cli import main\n"
        "tqdm.tqdm.update = lambda *_: os.kill(os.getpid(), signal.SIGKILL)\n"
        "if __name__ == '__main__': main(sys.argv[1:])"
    )
    words = "toas", "-d", "list", "-m", "t.gmodel", "-j", "2"
    command = [sys.executable, "-c", program, *words]
    with subprocess.Popen(
        command, cwd=tmp_path, stdout=subprocess.PIPE, start_new_session=True
    ) as run:
        try:
            run.communicate(timeout=120)  # the pipe closes once the workers have ended too
        except subprocess.TimeoutExpired:
            os.killpg(run.pid, signal.SIGKILL)
            raise
    assert run.returncode == -signal.SIGKILL
