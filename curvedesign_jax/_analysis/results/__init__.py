"""What `fit` and `analyze` return, and how it is put into words."""
