"""Worker processes, each with one thread, which is the way to use several cores.

One process with a thread a core is slower: XLA's threads wait for each other.
"""
