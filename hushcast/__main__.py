"""`python -m hushcast`."""

from hushcast.cli import main

main()
