"""Bookkeeping: all or nothing, rewinding, the exchange between processes, and shards."""
