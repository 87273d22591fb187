"""Error models, triggers and their calibration. It knows nothing of PyPSA or markets."""
