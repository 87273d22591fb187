"""The stages of a market day, each in a file of its own. `market_day` lists them."""
