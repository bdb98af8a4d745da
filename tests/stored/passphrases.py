#!/usr/bin/env python3
"""Usage: tests/stored/passphrases.py REGENFS

Makes passphrases/rs.tar.gz with release 0.1.0: an empty pool whose keys came from input that later
releases read in another way, and the key files.
"""

import os
import pty
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

regenfs = os.path.abspath(sys.argv[1])
archive = Path(__file__).resolve().parent / "passphrases/rs.tar.gz"
if archive.exists():
    sys.exit(f"{archive} is there already, and must stay as it is")


def run(line: str, *answers: bytes) -> bytes:
    """Runs a command on a terminal, types the answers, and returns what that showed."""
    pid, terminal = pty.fork()
    if pid == 0:
        os.execv(regenfs, [regenfs, *line.split()])
    for answer in answers:
        time.sleep(5)
        os.write(terminal, answer)
    status = os.waitpid(pid, 0)[1]
    shown = os.read(terminal, 4096)
    assert status == 0, shown
    return shown


with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    Path("editor.key").write_bytes("\ufeffgru\u0308ne A\u0308pfel\r\n\r\n".encode())
    Path("binary.key").write_bytes(b"\xff\xfea\0\n\0\n\n")
    # A Russian word in KOI8-R.
    password = b"\xd0\xc1\xd2\xcf\xcc\xd8\r"
    shown = run("create pool.toml d0 d1 --index index --encrypt", password, password)
    Path("recovery.key").write_bytes(re.search(rb"(\w{5}-){7}\w{5}", shown)[0])
    add = "key add pool.toml --key-file recovery.key"
    run(f"{add} --new-key-file editor.key")
    run(f"{add} --new-key-file binary.key")
    run(add, *[b"a\tb\x1b[Dc\r"] * 2)
    run(f"{add} --new-key-file -", b"two\rlines\r\x04")
    archive.parent.mkdir(exist_ok=True)
    tar = "tar --create --gzip --sort=name --numeric-owner --exclude=lock --exclude=ballast --file"
    subprocess.run([*tar.split(), archive, "d0", "d1", *Path().glob("*.key")], check=True)
