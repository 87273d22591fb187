"""`python -m pypsa_flexoptions`."""

from pypsa_flexoptions.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
