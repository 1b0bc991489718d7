"""Reading a file or a data frame into a table of cells, and the cells into numbers and labels."""
