"""Everything that crosses between ranks, on torch.distributed."""
