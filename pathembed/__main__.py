"""`pathembed` and `python -m pathembed`."""

import io
import os
import sys


def main() -> None:
    if sys.getfilesystemencoding() == "ascii":  # the C locale, in which Python cannot spell other file names
        os.environ["PYTHONUTF8"] = "1"  # for the processes that we start
        os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")

    from pathembed.serving import cli

    cli.main()


if __name__ == "__main__":
    main()
