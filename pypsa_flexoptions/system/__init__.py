"""The physical system and its costs. It knows nothing of market designs."""
