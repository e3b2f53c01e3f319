"""`python -m chargetwin` is the `chargetwin` command."""

from service.cli import main

main()
