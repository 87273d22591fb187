"""Who pays whom. Tables in, tables out."""
