"""Lets `python -m gpusocp` run the `gpusocp` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
