"""Tables of named columns, in text files and workbooks."""
