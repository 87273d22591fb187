"""The programs that run a system: its dispatch, its plan, and its model on shorter steps."""
