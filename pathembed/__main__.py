"""`python -m pathembed`."""

from pathembed.serving.cli import main

if __name__ == "__main__":
    main()
