"""A dispatch from a system, a schedule and what really happened."""
