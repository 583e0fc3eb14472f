"""Prints commands and, unless it is a dry run, runs exactly what it printed."""

import json
import shlex
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any


class DeploymentError(Exception):
    pass


def command(*words: str | Path, folder: Path | None = None) -> str:
    """A line for bash in which every word stays text."""
    line = shlex.join(map(str, words))
    return f"(cd {shlex.quote(str(folder))} && {line})" if folder else line


@dataclass(frozen=True)
class Shell:
    dry_run: bool

    def note(self, text: str) -> None:
        print(*(f"# {line}" for line in text.splitlines()), sep="\n", flush=True)

    def run(self, line: str) -> None:
        self._execute(line, stdout=None)

    def ask(self, line: str, in_dry_run: Any) -> Any:
        """The JSON that the command prints."""
        output = self._execute(line, stdout=subprocess.PIPE)
        try:
            return in_dry_run if self.dry_run else json.loads(output)
        except ValueError:
            raise DeploymentError(f"The last command printed no JSON: {output[:500]!r}") from None

    def _execute(self, line: str, stdout: int | None) -> str:
        print(line, flush=True)
        if self.dry_run:
            return ""
        result = subprocess.run(["bash", "-o", "pipefail", "-c", line], stdout=stdout, text=True, check=False)
        output = result.stdout or ""
        if result.returncode:
            raise DeploymentError(f"The last command failed with status {result.returncode}. {output}".strip())
        return output
