"""A System from the files of each program, with the physics that they have there."""
