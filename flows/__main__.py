"""`python -m gerbil_flows` is the `gerbil` command."""

from .cli import main

if __name__ == "__main__":
    main(prog_name="gerbil")
