"""Independent formulations to test against. They import nothing from the package."""
