"""A study at each point of a grid."""
