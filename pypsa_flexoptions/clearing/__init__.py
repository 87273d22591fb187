"""What several stages of a market day use: a rehearsal of real time, pricing, and experience."""
