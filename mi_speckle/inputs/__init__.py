"""Reading and checking the parameters of plugins and the files that they name."""
