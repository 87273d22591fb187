"""What the user said: settings, who buys and sells, and their offers."""
