"""`python -m oe_framework` is `oe`."""

from oe_framework.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
