"""Which runs a sweep has: lists, ranges, tables of points, and bisections."""
