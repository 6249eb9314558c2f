"""How results are labelled and shown: titles, units, number formats, tables and HTML."""
