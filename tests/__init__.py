import os

# PyPSA looks online for a newer release of itself whenever it reads a file.
os.environ.setdefault("PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS", "false")
