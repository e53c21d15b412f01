"""Long trials on simulated and measured packs."""
