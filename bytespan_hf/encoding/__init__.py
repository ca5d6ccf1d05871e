"""Text to ids: the encoder, its kernels, and shards of ids."""
