"""Calls outside `jit`, where the library decides what is compiled and how it runs.

A structure has one program that solves a *piece* of a batch, of fixed width, for some steps. The
host cuts any batch into pieces, gives them to threads, and calls the program until each is done.
"""
