"""A run and the one published before it: comparing the two, holding a bad one, and building on a good one."""
