"""The physical system and its costs, as data. It knows nothing of market designs."""
