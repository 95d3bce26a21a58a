"""Label volumes: a tissue's number in each voxel, and a table of what each tissue is."""
