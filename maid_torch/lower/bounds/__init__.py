"""What a solve shows about the exact loss, and why one fell short."""
