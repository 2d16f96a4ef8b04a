"""The keeper's process: leases, the counter, trees, signing and the record. It holds unlocked keys' tree seeds."""
