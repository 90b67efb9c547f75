"""What all text formats share: decoding bytes, and reading numbers, angles and dates."""
