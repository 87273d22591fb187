"""The audit of a cleared market. It shares no algebra with the model."""
