"""The witness: what a keeper tells etcd before it signs. It only ever adds a refusal to the other guards."""
