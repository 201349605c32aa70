"""The back end that evaluates a trace with NumPy, so that nothing has to compile.

Every value has a first axis of lanes, one for each replication of a batch. A value that all lanes
share has one lane, and NumPy broadcasts it. A random key is one 64-bit integer.

A rule is a NumPy function that stands in for one of JAX's primitives, and takes its parameters by
name. `translation` needs JAX, but the rules do not, so that workers start without it.
"""
