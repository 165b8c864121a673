"""Do what a page of the manual says, as a reader would paste it.

Blocks of `sh` and of `python` are run. Blocks of `console` install or check the project, or need the reader's files.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks_of(page: Path, language: str) -> list[str]:
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def paste(page: Path, folder: Path) -> str:
    """Run a page's commands and then its code, in an empty folder. Return all that they print."""
    commands = [shlex.split(line, comments=True) for block in blocks_of(page, "sh") for line in block.splitlines()]
    if code := blocks_of(page, "python"):
        commands.append(["python", "-c", "\n".join(code)])
    return "".join(_run(words, folder) for words in commands)


def _run(words: list[str], folder: Path) -> str:
    if words[:2] == ["surfrec", "view"]:  # nobody is there to close a window
        words = [*words, "--screenshot", "window.png"]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(words, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, encoding="utf-8")
    if done.returncode:
        raise RuntimeError(f"{shlex.join(words)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout
