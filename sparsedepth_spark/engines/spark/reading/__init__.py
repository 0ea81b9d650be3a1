"""From files, tables and DataFrames to a `Source` of Arrow tables."""
