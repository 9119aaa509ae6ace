"""One module for each family of file formats, with its reader and its writer."""
