"""Cut jobs into short calls, and give those to this process or to workers."""
