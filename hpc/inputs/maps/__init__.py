"""Maps in any format, laid on a grid. Rows count up from the south, and NaN is "no data"."""
