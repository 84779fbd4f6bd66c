"""The hottest array operations again, as plain loops over single entries, for a CPU.

Each function here has a twin of the same arguments that works on whole arrays. The twin is the
one to read, and the one that runs on an accelerator or under `vmap`.
"""
