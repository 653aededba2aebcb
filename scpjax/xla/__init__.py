"""All that leans on JAX's internals: three primitives, and the code that reads or runs a jaxpr."""
