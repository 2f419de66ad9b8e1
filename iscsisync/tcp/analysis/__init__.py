"""What the network did, as far as segments and ACKs let it be inferred: arrivals and stalls."""
