"""`python -m fieldblup`."""

from fieldblup.cli import main

if __name__ == "__main__":
    main()
