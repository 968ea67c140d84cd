"""`python -m pafflow`."""

from pafflow.cli import main

if __name__ == "__main__":
    main()
