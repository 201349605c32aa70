"""Other lowerings for the operations that XLA does slowly on a CPU.

A rule is a JAX function that stands in for one primitive, in mcsim's own programs only. It returns
None for what it does not know or would not speed up, and JAX's lowering is then used.
`python -m benchmarks.rules` measures each.
"""
