"""`python -m rtdecode` is the `rtdecode` command."""

from rtdecode.cli import main

if __name__ == "__main__":
    main()
