"""Users' formulas. They are parsed into trees here, and only trees go any further."""
