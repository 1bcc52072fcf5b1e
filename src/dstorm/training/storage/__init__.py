"""What a run writes: checkpoints and trained models."""
