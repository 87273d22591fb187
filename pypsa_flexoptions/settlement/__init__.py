"""Stage 5: who pays whom. Tables in, tables out."""
